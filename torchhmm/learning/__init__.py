"""What the training of every model shares: options, batches, the gradient loop, AdaGrad, smoothing and counts."""
