"""What the kernels of every structure share: `cpu` and `vectors` for Numba, `gpu` and `trust` for Triton."""
