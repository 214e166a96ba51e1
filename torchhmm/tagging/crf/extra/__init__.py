"""Features that the user adds to a CRF: gazetteers, and those of a function."""
