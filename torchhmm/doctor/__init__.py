"""What `torchhmm doctor` finds out: whether a device's kernels are right, and how fast the device is."""
