"""Reading a log: its cells, their words and their times."""
