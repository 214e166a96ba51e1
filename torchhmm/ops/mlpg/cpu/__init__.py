"""MLPG's Numba kernels. They return the results of the torch path."""
