"""From a plant's records, as `buffer_lab.records` reads them, to a line.

`fits` joins the parts, and `findings` picks the model. `estimating` turns a group's rows into its
wear and jobs, and `reporting` holds the result against the data.
"""
