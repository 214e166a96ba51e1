"""Tagging files block by block, as `torchhmm tag` does."""
