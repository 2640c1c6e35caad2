"""Questions that take many solves or runs, each answered by one function."""
