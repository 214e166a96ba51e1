"""Tagging and chunking: corpus formats, tokenizer, each kind of tagger, and their metrics."""
