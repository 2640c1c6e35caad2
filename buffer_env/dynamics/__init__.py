"""How a line moves: its states and actions, its physics as tables, and one sampled period."""
