"""The parts of `nn.HMM` that read observations and infer states. `nn.fitting` trains it."""
