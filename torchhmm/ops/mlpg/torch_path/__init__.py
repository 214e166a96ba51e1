"""MLPG's solvers in torch operators, for any device. The kernels must agree with them."""
