"""The tagged words at the leaves of Penn Treebank brackets. Empty elements, notes and lemmas are dropped."""

import re
from collections.abc import Iterator

from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.text import LINE_END, Cuts, end_of_match
from torchhmm.text.formats.leaves import HEADER_LABELS, NOTE_LABELS, Conventions
from torchhmm.text.formats.record import Record, Source
from torchhmm.text.formats.tables import BLANKS

PIECE = re.compile(r"[()]|[^() \t\r\n\ufeff]+")
"""A bracket, a label or a word."""
# The Treebank's own files open with a banner of "*x*" lines.
COMMENT_MARKS = ("*x*", "#")
MAX_TREE_DEPTH = 100_000
TOO_DEEP = f"the tree is more than {MAX_TREE_DEPTH:,} brackets deep; check the brackets"

_COMMENT = re.compile(rb"(?:^|[\r\n])[ \t]*(?:\*x\*|#)[^\r\n]*")
_UNINDENTED_BRACKET = re.compile(rb"[\r\n](?=\()")
# A tree that is still open after this many more lines is taken to lack a bracket.
_MOST_LINES_SEARCHED = 100_000

_Leaf = tuple[str, str, str]
"""The label of the root's child that it is in, its tag and its text."""


def _depth_change(text: bytes | bytearray) -> int:
    """How many more brackets the text opens than it closes, outside comments."""
    if b"#" in text or b"*x*" in text:
        text = _COMMENT.sub(b"", text)
    return text.count(b"(") - text.count(b")")


def _tree_end(data: bytes | bytearray, start: int) -> int | None:
    """The first line end after `start` at which no bracket is open."""
    depth = 0
    counted_to = 0
    for lines_searched, match in enumerate(LINE_END.finditer(data, start)):
        depth += _depth_change(data[counted_to : match.end()])
        counted_to = match.end()
        if depth <= 0:
            return counted_to
        if lines_searched == _MOST_LINES_SEARCHED and (end := _likely_tree_end(data[:counted_to], start)):
            return end
    return None


def _likely_tree_end(data: bytes | bytearray, start: int) -> int | None:
    """A bracket at the very start of a line most likely opens the next tree."""
    return end_of_match(_UNINDENTED_BRACKET, data, start)


CUTS = Cuts(record_end=_tree_end, likely_end=_likely_tree_end)


def read(source: Source) -> Iterator[Record]:
    file_conventions = Conventions.of(source.name, source.sample)
    for line, leaves, ends_in_note in _trees(source, file_conventions.spaced_lemmas):
        conventions = file_conventions._replace(corpus_search=True) if ends_in_note else file_conventions
        words = []
        tags = []
        for branch, tag, text in leaves:
            is_header = conventions.corpus_search and branch in HEADER_LABELS
            tagged_word = None if is_header else conventions.tagged_word(tag, text)
            if tagged_word is not None:
                tags.append(tagged_word[0])
                words.append(tagged_word[1])
        # CorpusSearch wraps page numbers and the like as trees, but they are no sentences.
        if words or not conventions.corpus_search:
            yield Record(words=words, tags=tags, line=line)


def _trees(source: Source, has_lemmas: bool) -> Iterator[tuple[int, list[_Leaf], bool]]:
    """Each tree's first line, its leaves, and whether it ends as the trees of CorpusSearch do."""
    most_atoms = 3 if has_lemmas else 2
    leaves: list[_Leaf] = []
    # What the innermost bracket has held so far: nothing, a label, a word too, a lemma too. None once it has a child.
    atoms: list[str] | None = None
    depth = first_line = 0
    branch = ""
    is_root_labelled = ends_in_note = False
    for number, line in source.numbered():
        if depth == 0 and line.lstrip(BLANKS).startswith(COMMENT_MARKS):
            continue
        for piece in PIECE.findall(line):
            if piece == "(" and (atoms is None or len(atoms) < 2):
                if depth == 0:
                    first_line = number
                    branch = ""
                    is_root_labelled = ends_in_note = False
                depth += 1
                atoms = []
                if depth > MAX_TREE_DEPTH:
                    raise source.error(number, TOO_DEEP)
            elif piece == ")" and depth > 0 and (atoms is None or len(atoms) != 1):
                if atoms:
                    leaves.append((branch, atoms[0], atoms[1]))
                if depth == 2:
                    ends_in_note = bool(atoms) and branch in NOTE_LABELS and not is_root_labelled
                depth -= 1
                atoms = None
                if depth == 0:
                    yield first_line, leaves, ends_in_note
                    leaves = []
            elif piece not in "()" and atoms is not None and len(atoms) < most_atoms:
                if depth == 1:
                    is_root_labelled = True
                elif depth == 2 and not atoms:
                    branch = piece
                atoms.append(piece)
            else:
                raise _unexpected(source, number, piece, atoms)
    if depth > 0:
        raise source.error(first_line, "the tree that starts here is never closed; add the missing ')'")


def _unexpected(source: Source, line: int, piece: str, atoms: list[str] | None) -> InputError:
    place = f"after {excerpt(' '.join(atoms))}" if atoms else "here"
    remedy = "check the brackets, and write leaves as (TAG word)"
    return source.error(line, f"unexpected {excerpt(piece)} {place}; {remedy}")
