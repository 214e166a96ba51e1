"""Grammars learnt from a treebank, with or without latent sub-symbols."""
