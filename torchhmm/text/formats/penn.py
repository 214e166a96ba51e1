"""The tagged words at the leaves of Penn Treebank brackets. Empty elements (-NONE-) are dropped."""

import re
from collections.abc import Iterator

from torchhmm.storage.errors import excerpt
from torchhmm.storage.text import LINE_END, Cuts
from torchhmm.text.formats.record import Record, Source
from torchhmm.text.formats.tables import BLANKS

PIECE = re.compile(r"[()]|[^() \t\r\n\ufeff]+")
# The Treebank's own files open with a banner of "*x*" lines.
COMMENT_MARKS = ("*x*", "#")
MAX_TREE_DEPTH = 100_000
TOO_DEEP = f"the tree is more than {MAX_TREE_DEPTH:,} brackets deep; check the brackets"

_COMMENT = re.compile(rb"(?:^|[\r\n])[ \t]*(?:\*x\*|#)[^\r\n]*")
_UNINDENTED_BRACKET = re.compile(rb"[\r\n](?=\()")
# A tree that is still open after this many more lines is taken to lack a bracket.
_MOST_LINES_SEARCHED = 100_000


def _opened(text: bytes | bytearray) -> int:
    text = _COMMENT.sub(b"", text) if b"#" in text or b"*x*" in text else text
    return text.count(b"(") - text.count(b")")


def _tree_end(data: bytes | bytearray, start: int) -> int | None:
    depth = counted = 0
    for number, found in enumerate(LINE_END.finditer(data, start)):
        depth, counted = depth + _opened(data[counted : found.end()]), found.end()
        if depth <= 0:
            return counted
        if number == _MOST_LINES_SEARCHED and (end := _likely_tree_end(data[:counted], start)):
            return end
    return None


def _likely_tree_end(data: bytes | bytearray, start: int) -> int | None:
    return found.end() if (found := _UNINDENTED_BRACKET.search(data, start)) else None


CUTS = Cuts(_tree_end, likely_end=_likely_tree_end)


def read(source: Source) -> Iterator[Record]:
    words: list[str] = []
    tags: list[str] = []
    # The label and the word of the innermost bracket, or None once it has a child.
    atoms: list[str] | None = None
    depth = opened = 0
    for number, line in source.numbered():
        if depth == 0 and line.lstrip(BLANKS).startswith(COMMENT_MARKS):
            continue
        for piece in PIECE.findall(line):
            if piece == "(" and len(atoms or ()) < 2:
                opened = opened if depth else number
                depth, atoms = depth + 1, []
                if depth > MAX_TREE_DEPTH:
                    raise source.error(number, TOO_DEEP)
            elif piece == ")" and depth and len(atoms or ()) != 1:
                if atoms and atoms[0] != "-NONE-":
                    tags.append(atoms[0])
                    words.append(atoms[1])
                depth, atoms = depth - 1, None
                if depth == 0:
                    yield Record(words=words, tags=tags, line=opened)
                    words, tags = [], []
            elif piece not in "()" and atoms is not None and len(atoms) < 2:
                atoms.append(piece)
            else:
                place = f"after {excerpt(' '.join(atoms))}" if atoms else "here"
                raise source.error(
                    number, f"unexpected {excerpt(piece)} {place}; check the brackets, and write leaves as (TAG word)"
                )
    if depth:
        raise source.error(opened, "the tree that starts here is never closed; add the missing ')'")
