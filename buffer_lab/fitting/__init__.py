"""From a plant's records to a line. `fits` joins the three parts, and `findings` picks the model.

- `records` reads files into rows of numbers, and accounts for each row that it leaves out.
- `estimating` turns a group's rows into its wear and jobs, with a model for each kind of record.
- `reporting` holds the result against the data, and tells how far to trust it.
"""
