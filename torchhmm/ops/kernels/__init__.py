"""What the GPU kernels of every structure share."""
