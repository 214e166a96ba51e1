"""Writing systems, and text as arrays of their letters and marks."""
