"""Reading and writing corpora, one format to a module."""
