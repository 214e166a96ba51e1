"""Finding, numbering and writing words where a GPU holds their bytes, in a fixed number of torch operators."""
