"""Numba kernels for the CPU, each the twin of a torch function in `ops`."""
