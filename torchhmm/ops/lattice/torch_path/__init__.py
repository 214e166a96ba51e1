"""The lattice in torch operators, for any device. This is the definition that the kernels must agree with."""
