"""Vertical and horizontal Markovisation (Klein and Manning 2003)."""

from typing import NamedTuple

from torchhmm.parsing.trees.tree import Tree
from torchhmm.parsing.trees.treebank import is_tag


class Symbol(NamedTuple):
    kind: str
    """ "phrase", "tag", or "part" for the rest of a binarised phrase."""
    label: str
    ancestors: tuple[str, ...]
    siblings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "^".join([self.label, *self.ancestors]) + (f"<{'-'.join(self.siblings)}>" if self.kind == "part" else "")


Node = tuple[Symbol, tuple[Symbol | str, ...]]
"""A symbol with its children, which are symbols or words."""


def markovised(tree: Tree, vertical: int, horizontal: int | None, mark_tags: bool) -> list[Node]:
    """In preorder. With `horizontal`, a phrase gives up one child at a time from the left."""
    nodes: list[Node] = []

    def symbol_of(child: Tree | str, above: tuple[str, ...]) -> Symbol | str:
        if isinstance(child, str):
            return child
        return Symbol("tag", child.label, above[:mark_tags]) if is_tag(child) else Symbol("phrase", child.label, above)

    root = symbol_of(tree, ())
    assert isinstance(root, Symbol)
    waiting = [(root, tree, 0)]
    while waiting:
        symbol, node, done = waiting.pop()
        above = (node.label, *symbol.ancestors)[: vertical - 1]
        is_cut = horizontal is not None and len(node.children) - done > 2
        taken = node.children[done : done + 1 if is_cut else None]
        children = [symbol_of(child, above) for child in taken]
        if is_cut:
            remembered = node.children[max(done + 1 - (horizontal or 0), 0) : done + 1]
            labels = tuple(child if isinstance(child, str) else child.label for child in remembered)
            children.append(rest := Symbol("part", node.label, symbol.ancestors, labels))
            waiting.append((rest, node, done + 1))
        nodes.append((symbol, tuple(children)))
        for own, child in zip(children[len(taken) - 1 :: -1], taken[::-1], strict=False):
            if isinstance(own, Symbol) and isinstance(child, Tree):
                waiting.append((own, child, 0))
    return nodes
