"""From a plant's records, as `buffer_lab.records` reads them, to a line. `fits` joins the parts."""
