"""Trees: reading, cleaning, Markovising and drawing them."""

# Pickles of earlier releases look for these here.
from torchhmm.parsing.trees.tree import Tree, _from_events

__all__ = ["Tree", "_from_events"]
