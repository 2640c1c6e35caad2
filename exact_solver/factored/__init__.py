"""A process whose groups move independently: its fast products, decisions and preconditioner."""
