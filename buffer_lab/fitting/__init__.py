"""From a log of inspections to a line: read the log, pair its rows, maximise the likelihood."""
