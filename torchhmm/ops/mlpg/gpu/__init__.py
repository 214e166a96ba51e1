"""The Triton kernel for diagonal covariances, and its self-check."""
