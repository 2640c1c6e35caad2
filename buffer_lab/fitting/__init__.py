"""From a plant's records to a line. `fits` joins the three parts.

- `records` reads a file into rows of numbers, and accounts for each row that it leaves out.
- `estimating` turns a group's rows into probabilities, with a model for each kind of record.
- `reporting` holds the result against the data, and tells how far to trust it.
"""
