"""How far to trust a fit: its survival curve beside that of the data, and its draws."""
