"""Reads Penn Treebank files, and removes what parsers are not asked to find."""

import re
from collections.abc import Iterable

from torchhmm.parsing.trees.tree import Tree, read_brackets
from torchhmm.storage.errors import error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files

ROOT = "ROOT"

_CATEGORY = re.compile(r"[^-=|]+")


def is_tag(tree: Tree) -> bool:
    return len(tree.children) == 1 and isinstance(tree.children[0], str)


def cleaned(tree: Tree) -> Tree | None:
    """Without traces, the phrases they leave empty, function tags and indices. An empty root label becomes ROOT."""
    kept: dict[int, Tree] = {}
    for node, _, _ in tree.spans():
        children = [child if isinstance(child, str) else kept.get(id(child)) for child in node.children]
        present = [child for child in children if child is not None]
        if present and node.label != "-NONE-":
            category = None if is_tag(node) else _CATEGORY.match(node.label)
            kept[id(node)] = Tree(category[0] if category else node.label or ROOT * (node is tree), present)
    return kept.get(id(tree))


def flaw(tree: Tree) -> str | None:
    """Why a cleaned tree is no treebank tree."""
    for item in tree.walk():
        if isinstance(item, Tree) and not item.label:
            return "a bracket inside the tree has no label; add one, or check the brackets"
        if isinstance(item, Tree) and not is_tag(item):
            for word in (child for child in item.children if isinstance(child, str)):
                return f"the word {excerpt(word)} has no tag of its own; write leaves as (TAG word)"
    return None


def read_trees(
    paths: PathLike | Iterable[PathLike], *, clean: bool = True, tagged: bool = False, encoding: str | None = None
) -> list[Tree]:
    """The bracketed trees of files or folders.

    Args:
        clean: remove traces, function tags and indices, call an empty root label ROOT, and drop trees left wordless.
        tagged: insist that every word has a tag of its own, as training does.
    """
    trees = []
    for path in find_files(paths):
        file = TextFile(path, encoding)
        for line, whole in read_brackets(file.lines(), file.name):
            tree = cleaned(whole) if clean else whole
            if tree is not None:
                if tagged and (problem := flaw(tree)):
                    raise error_at(file.name, line, f"in the tree that starts here, {problem}")
                trees.append(tree)
    return trees
