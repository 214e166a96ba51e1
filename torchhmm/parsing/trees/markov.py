"""Vertical and horizontal Markovisation (Klein and Manning 2003).

Vertical Markovisation marks a phrase with its ancestors' labels. Horizontal Markovisation splits a long phrase into its
first child and a *part* that holds the rest, and marks the part with the labels of the siblings before it.
"""

from typing import NamedTuple

from torchhmm.parsing.trees.tree import Tree
from torchhmm.parsing.trees.treebank import is_tag


class Symbol(NamedTuple):
    kind: str
    """One of "phrase", "tag" and "part". A treebank grammar adds "start" and "top"."""
    label: str
    ancestors: tuple[str, ...]
    """Nearest first."""
    siblings: tuple[str, ...] = ()
    """For a part, the labels of the children just before it."""

    def __str__(self) -> str:
        name = "^".join([self.label, *self.ancestors])
        return f"{name}<{'-'.join(self.siblings)}>" if self.kind == "part" else name


Node = tuple[Symbol, tuple[Symbol | str, ...]]
"""A symbol with its children, which are symbols or words."""


def markovised(tree: Tree, vertical: int, horizontal: int | None, mark_tags: bool) -> list[Node]:
    """The nodes of the Markovised tree, in preorder.

    Args:
        vertical: how many labels a phrase's symbol has, counting that of the phrase itself.
        horizontal: how many siblings a part remembers. With None, phrases are left whole.
        mark_tags: whether a tag is marked with its parent's label, if `vertical` is 2 or more.
    """
    nodes: list[Node] = []
    # Each symbol waits with its subtree, and the first of that subtree's children that it covers.
    waiting = [(_symbol_of(tree, (), mark_tags), tree, 0)]
    while waiting:
        symbol, subtree, first = waiting.pop()
        if horizontal is not None and len(subtree.children) - first > 2:
            children = [subtree.children[first]]
            part = _part_of(symbol, subtree, first + 1, horizontal)
            waiting.append((part, subtree, first + 1))
            rest = [part]
        else:
            children = subtree.children[first:]
            rest = []

        ancestors = (subtree.label, *symbol.ancestors)[: vertical - 1]
        items = [child if isinstance(child, str) else _symbol_of(child, ancestors, mark_tags) for child in children]
        nodes.append((symbol, (*items, *rest)))
        for item, child in zip(reversed(items), reversed(children), strict=True):
            if isinstance(item, Symbol) and isinstance(child, Tree):
                waiting.append((item, child, 0))
    return nodes


def _symbol_of(tree: Tree, ancestors: tuple[str, ...], mark_tags: bool) -> Symbol:
    if is_tag(tree):
        return Symbol(kind="tag", label=tree.label, ancestors=ancestors[:1] if mark_tags else ())
    return Symbol(kind="phrase", label=tree.label, ancestors=ancestors)


def _part_of(symbol: Symbol, phrase: Tree, first: int, horizontal: int) -> Symbol:
    """The symbol for the phrase's children from number `first` on."""
    remembered = phrase.children[max(first - horizontal, 0) : first]
    siblings = tuple(child if isinstance(child, str) else child.label for child in remembered)
    return Symbol(kind="part", label=phrase.label, ancestors=symbol.ancestors, siblings=siblings)
