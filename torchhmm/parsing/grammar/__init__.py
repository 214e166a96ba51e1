"""Grammars: their rules, their normal forms, and their compilation into chart rules.

`grammar` has the public classes. On the way to a chart, a grammar is `binarised`, its `empties` and its `chains` of
unary rules are summed up beforehand, and what remains is `compiled`.
"""

# Pickles of earlier releases look for this here.
from torchhmm.parsing.grammar.grammar import Grammar

__all__ = ["Grammar"]
