"""Numba twins of MLPG's torch path."""
