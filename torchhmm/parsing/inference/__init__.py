"""Exact inference under a compiled grammar: best parses, sums, counts and expected rule uses."""
