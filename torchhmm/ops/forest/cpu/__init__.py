"""Numba twins of the forest's torch path."""
