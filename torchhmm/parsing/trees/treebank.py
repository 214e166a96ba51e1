"""Reads Penn Treebank files, and removes what parsers are not asked to find."""

import re
from collections.abc import Callable, Iterable

from torchhmm.parsing.trees.recovery import read_sound_brackets
from torchhmm.parsing.trees.tree import Tree, broken_at, read_brackets
from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files
from torchhmm.text.formats.leaves import HEADER_LABELS, NOTE_LABELS, PENN, TRACE, Conventions

ROOT = "ROOT"

# What comes before a function tag (NP-SBJ), an index (NP=2) or a second choice (ADVP|PRT).
_CATEGORY = re.compile(r"[^-=|]+")


def is_tag(tree: Tree) -> bool:
    return len(tree.children) == 1 and isinstance(tree.children[0], str)


def cleaned(tree: Tree, conventions: Conventions = PENN) -> Tree | None:
    """A copy without traces, notes, the phrases they leave empty, lemmas, function tags and indices.

    An empty root label becomes ROOT. The result is None if no word is left.
    """
    if _ends_in_note(tree):
        conventions = conventions._replace(corpus_search=True)
    if conventions.corpus_search:
        branches = (child for child in tree.children if isinstance(child, str) or child.label not in HEADER_LABELS)
        tree = Tree(tree.label, branches)
    # By the identity of the original node. Children are copied before their parents.
    copies: dict[int, Tree] = {}
    for node, _, _ in tree.spans():
        text = _leaf_text(node, conventions)
        if text is not None:
            tagged_word = conventions.tagged_word(node.label, text)
            if tagged_word is not None:
                tag, word = tagged_word
                copies[id(node)] = Tree(tag, [word])
            continue
        children = [child if isinstance(child, str) else copies.get(id(child)) for child in node.children]
        kept_children = [child for child in children if child is not None]
        if kept_children and node.label != TRACE:
            category = _CATEGORY.match(node.label)
            copies[id(node)] = Tree(category[0] if category else node.label, kept_children)
    root = copies.get(id(tree))
    if root is not None and not root.label:
        root.label = ROOT
    return root


def _ends_in_note(tree: Tree) -> bool:
    last = tree.children[-1] if tree.children else None
    return not tree.label and isinstance(last, Tree) and last.label in NOTE_LABELS and is_tag(last)


def _leaf_text(node: Tree, conventions: Conventions) -> str | None:
    """What follows the tag of a leaf, less a lemma that stands apart; None for a node that is no leaf."""
    match node.children:
        case [str(text)]:
            return text
        case [str(text), str()] if conventions.spaced_lemmas:
            return text
    return None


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
    paths: PathLike | Iterable[PathLike],
    *,
    clean: bool = True,
    tagged: bool = False,
    encoding: str | None = None,
    on_broken: Callable[[InputError], object] | None = None,
) -> list[Tree]:
    """Reads trees in Penn Treebank brackets. A tree may take any number of lines.

    The treebanks of CorpusSearch (.psd) and those with lemmas at their leaves (.tbf) are read too.

    Args:
        paths: a file or a folder, or several. A folder stands for the files below it, in order of their names.
        clean: remove traces, ID and CODE nodes, lemmas, function tags and indices, call an empty root label ROOT,
            and drop trees left wordless.
        tagged: insist that every node has a label and every word a tag of its own, as training does.
        encoding: by default UTF-8, or the one that a byte order mark shows.
        on_broken: pass over each malformed tree, and call this with its error, as `print` or a list's `append`.

    Returns:
        The trees of all the files, in order.

    Raises:
        InputError: for a missing file or, without `on_broken`, a malformed tree. It names the file and the line.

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
        conventions = Conventions.of(file.path, file.sample())
        if on_broken is None:
            written_trees = read_brackets(file.lines(), file.name)
        else:
            written_trees = read_sound_brackets(file.lines(), file.name, on_broken)
        for line, as_written in written_trees:
            tree = cleaned(as_written, conventions) if clean else as_written
            if tree is None:
                continue
            problem = flaw(tree) if tagged else None
            if problem is None:
                trees.append(tree)
                continue
            error = broken_at(file.name, line, f"in the tree that starts here, {problem}")
            if on_broken is None:
                raise error
            on_broken(error)
    return trees
