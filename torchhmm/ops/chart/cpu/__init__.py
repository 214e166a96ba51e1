"""The Numba kernels of chart parsing. They return the results of the torch path."""
