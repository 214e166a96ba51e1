"""What the training of every model shares: options, batches, the gradient loop, smoothing and sparse counts."""
