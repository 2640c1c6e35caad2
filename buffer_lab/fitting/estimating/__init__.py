"""Maximum likelihood for one group of machines, from inspections or from work orders."""
