"""Maximum likelihood for one group of machines, from inspections, work orders or lives."""
