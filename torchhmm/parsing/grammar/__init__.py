"""Grammars: their rules, their normal forms, and their compilation into chart rules."""

# Pickles of earlier releases look for this here.
from torchhmm.parsing.grammar.grammar import Grammar

__all__ = ["Grammar"]
