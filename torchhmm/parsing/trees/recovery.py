"""Reads the sound trees of a file in which some are broken.

Brackets that do not match no longer show where a tree ends, so the file's layout has to.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

from torchhmm.parsing.trees.tree import BrokenTreeError, Tree, read_brackets
from torchhmm.storage.errors import InputError
from torchhmm.text.formats.penn import COMMENT_MARKS, PIECE

_WRAPPER_LABELS = ("", "ROOT", "TOP")
_WRAPPER = re.compile(r"\((?=\s*\(|(?:ROOT|TOP)[\s(])")
_OPENING_LINE = re.compile(r"^(?P<indent>[ \t]*)\([ \t]*(?P<label>[^()\s]*)", re.MULTILINE)
_AFTER_BLANK_LINE = re.compile(r"\n[ \t]*\n(?=[ \t]*\()")


def read_sound_brackets(
    lines: Iterable[str], name: str, on_broken: Callable[[InputError], object]
) -> Iterator[tuple[int, Tree]]:
    """What `read_brackets` gives, less the broken trees. `on_broken` gets the error for each of those."""
    bare_lines = [line.rstrip("\r\n") for line in lines]
    trees = _if_all_sound(bare_lines, name)
    if trees is not None:
        yield from trees
        return
    text = "\n".join("" if line.startswith(COMMENT_MARKS) else line for line in bare_lines)
    first_line = 1
    for piece in min(_ways_to_cut(text), key=_loss):
        try:
            # A bracket too many closes a tree early, so nothing is kept until the whole piece is read.
            trees = list(read_brackets(piece.split("\n"), name, first_line))
        except BrokenTreeError as error:
            on_broken(error)
        else:
            yield from trees
        first_line += piece.count("\n")


def _if_all_sound(lines: list[str], name: str) -> list[tuple[int, Tree]] | None:
    try:
        trees = list(read_brackets(lines, name))
    except BrokenTreeError:
        return None
    # If one tree lacks a bracket and a later one has one too many, the first swallows the roots between them.
    inner_nodes = (node for _, tree in trees for node, _, _ in tree.spans()[:-1])
    return None if any(node.label in _WRAPPER_LABELS for node in inner_nodes) else trees


def _ways_to_cut(text: str) -> Iterator[list[str]]:
    """The text in pieces, by each of the signs that a tree may start somewhere."""
    openings = list(_OPENING_LINE.finditer(text))
    outermost = [match for match in openings if len(match["indent"]) <= len(openings[0]["indent"])]
    for starts in (
        [match.start() for match in outermost],
        [match.start() for match in outermost if match["label"] == openings[0]["label"]],
        [match.end() for match in _AFTER_BLANK_LINE.finditer(text)],
        [match.start() for match in _WRAPPER.finditer(text)],
    ):
        yield [text[start:end] for start, end in pairwise([0, *starts, len(text)])]


def _loss(pieces: list[str]) -> float:
    """How many brackets, labels and words the unbalanced pieces hold. Uncut text may balance by chance."""
    if sum("(" in piece for piece in pieces) < 2:
        return float("inf")
    return sum(len(PIECE.findall(piece)) for piece in pieces if piece.count("(") != piece.count(")"))
