"""Reads a grammar off trees, by the relative frequencies of their rules."""

from collections import Counter
from collections.abc import Iterable

from torchhmm.parsing.grammar.rules import Rule, Sides, Terminal, fresh_name, nfc, normalised
from torchhmm.parsing.trees.markov import markovised
from torchhmm.parsing.trees.tree import TreeLike, as_tree
from torchhmm.storage.errors import InputError


def rules_of_trees(trees: Iterable[TreeLike], vertical: int, horizontal: int | None) -> tuple[list[Rule], str]:
    """The rules and the start symbol. The arguments are those of `Grammar.from_trees`."""
    rule_counts: Counter[Sides] = Counter()
    root_counts: Counter[str] = Counter()
    for index, tree in enumerate(trees):
        nodes = markovised(as_tree(tree, f"trees[{index}]"), vertical, horizontal, mark_tags=False)
        root, _ = nodes[0]
        root_counts[str(root)] += 1
        for symbol, children in nodes:
            rhs = tuple(Terminal(nfc(child)) if isinstance(child, str) else str(child) for child in children)
            rule_counts[str(symbol), rhs] += 1
    if not root_counts:
        raise InputError("there are no trees to learn from")

    if len(root_counts) == 1:
        (start,) = root_counts
    else:
        start = fresh_name("START", {lhs for lhs, _ in rule_counts})
        for name, count in root_counts.items():
            rule_counts[start, (name,)] = count
    return normalised([Rule(lhs, rhs, count) for (lhs, rhs), count in rule_counts.items()]), start
