"""Numba twins of the chain's torch path."""
