"""Numba twins of the lattice's torch path."""
