"""Reads Penn Treebank files, and removes what parsers are not asked to find."""

import re
from collections.abc import Iterable

from torchhmm.parsing.trees.tree import Tree, read_brackets
from torchhmm.storage.errors import error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files

ROOT = "ROOT"

_TRACE = "-NONE-"
# What comes before a function tag (NP-SBJ), an index (NP=2) or a second choice (ADVP|PRT).
_CATEGORY = re.compile(r"[^-=|]+")


def is_tag(tree: Tree) -> bool:
    return len(tree.children) == 1 and isinstance(tree.children[0], str)


def cleaned(tree: Tree) -> Tree | None:
    """A copy without traces, the phrases they leave empty, function tags and indices; None if no word is left.

    An empty root label becomes ROOT.
    """
    # By the identity of the original node. Children are copied before their parents.
    copies: dict[int, Tree] = {}
    for node, _, _ in tree.spans():
        children = [child if isinstance(child, str) else copies.get(id(child)) for child in node.children]
        kept_children = [child for child in children if child is not None]
        if kept_children and node.label != _TRACE:
            category = None if is_tag(node) else _CATEGORY.match(node.label)
            copies[id(node)] = Tree(category[0] if category else node.label, kept_children)
    root = copies.get(id(tree))
    if root is not None and not root.label:
        root.label = ROOT
    return root


def flaw(tree: Tree) -> str | None:
    """Why a parser cannot be trained on a cleaned tree; None if it can."""
    for node in tree.walk():
        if not isinstance(node, Tree):
            continue
        if not node.label:
            return "a bracket inside the tree has no label; add one, or check the brackets"
        if not is_tag(node):
            for child in node.children:
                if isinstance(child, str):
                    return f"the word {excerpt(child)} has no tag of its own; write leaves as (TAG word)"
    return None


def read_trees(
    paths: PathLike | Iterable[PathLike], *, clean: bool = True, tagged: bool = False, encoding: str | None = None
) -> list[Tree]:
    """Reads trees in Penn Treebank brackets. A tree may take any number of lines.

    Args:
        paths: a file or a folder, or several. A folder stands for the files below it, in order of their names.
        clean: remove traces, function tags and indices, call an empty root label ROOT, and drop trees left wordless.
        tagged: insist that every node has a label and every word a tag of its own, as training does.
        encoding: by default UTF-8, or the one that a byte order mark shows.

    Returns:
        The trees of all the files, in order.

    Raises:
        InputError: for a missing file or a malformed tree. The message names the file and the line.

    Example:
        >>> from pathlib import Path
        >>> from torchhmm import read_trees
        >>> _ = Path("trees.mrg").write_text("( (S (NP-SBJ (-NONE- *)) (VP (VB Stop))) )")
        >>> read_trees("trees.mrg")
        [<Tree (ROOT (S (VP (VB Stop))))>]
    """
    trees = []
    for path in find_files(paths):
        file = TextFile(path, encoding)
        for line, as_written in read_brackets(file.lines(), file.name):
            tree = cleaned(as_written) if clean else as_written
            if tree is None:
                continue
            problem = flaw(tree) if tagged else None
            if problem is not None:
                raise error_at(file.name, line, f"in the tree that starts here, {problem}")
            trees.append(tree)
    return trees
