"""Tagging and chunking: the `Tagger`, each kind of model behind it, and their metrics."""
