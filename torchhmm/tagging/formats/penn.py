"""The tagged words at the leaves of Penn Treebank brackets. Empty elements (-NONE-) are dropped."""

import re
from collections.abc import Iterator

from torchhmm.storage.errors import excerpt
from torchhmm.tagging.formats.record import Record, Source
from torchhmm.tagging.formats.tables import BLANKS

PIECE = re.compile(r"[()]|[^() \t\r\n\ufeff]+")
# The Treebank's own files open with a banner of "*x*" lines.
COMMENT_MARKS = ("*x*", "#")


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
