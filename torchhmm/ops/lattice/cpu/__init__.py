"""The lattice's Numba kernels. They take one sequence at a time, and return the results of the torch path."""
