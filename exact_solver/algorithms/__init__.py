"""Methods for any decision process that follows `protocols`. They know no production line."""
