"""Work on more text than memory holds: in order, resumably, and shared among processes."""
