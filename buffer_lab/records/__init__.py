"""All that reads a plant's files: rows of numbers, and a reason for each row that is left out."""
