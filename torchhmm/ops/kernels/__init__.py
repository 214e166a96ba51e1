"""What the kernels of every structure share.

`cpu`, `cache` and `vectors` serve Numba's kernels, and `gpu` and `trust` serve Triton's.
"""
