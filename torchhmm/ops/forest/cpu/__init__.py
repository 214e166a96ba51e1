"""The Numba kernels over packed forests. They return the results of the torch path."""
