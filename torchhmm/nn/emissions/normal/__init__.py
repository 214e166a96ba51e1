"""What the Gaussian emission models share: their mathematics, and their parameters."""
