"""What the kernels of every structure share.

`cpu`, `compiler`, `cache`, `arrays` and `vectors` serve Numba's kernels, and `gpu` and `trust` serve Triton's.
"""
