"""What the commands share: flags, opening models, the terminal, streaming and torchrun."""
