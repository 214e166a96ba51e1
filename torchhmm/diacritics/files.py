"""Reading marked text, lexicons and lists of affixes."""

import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files, suffix_of
from torchhmm.text.formats.tables import Dialect

# Only this many characters of a line are looked at to tell what kind of file it is in.
_MAX_SAMPLE_LINE = 500
# With spaces between its cells, a longer row is running text that happens to start with two like words.
_MAX_SPACED_CELLS = 3


class Entry(NamedTuple):
    """One row of a lexicon."""

    plain: str
    marked: str
    tags: str
    """Its parts of speech as they were written, which may be none."""
    place: str
    """Where the row is, for messages."""


LexiconItem = PathLike | Sequence[str]
"""A file or a folder of them, or one row."""
LexiconSource = PathLike | Mapping[str, str] | Iterable[LexiconItem]


def read_marked(paths: PathLike | Iterable[PathLike], encoding: str | None = None) -> Iterator[str | Entry]:
    """The lines of files of running text, and the entries of those that are lexicons."""
    for path in find_files(paths):
        file = TextFile(path, encoding)
        if _is_lexicon(file):
            yield from _read_entries(file)
        else:
            yield from (line.rstrip("\r\n") for line in file.lines())


def marked_text(item: str | Entry) -> str:
    """A line as it is, or an entry's marked word."""
    return item.marked if isinstance(item, Entry) else item


def lines_and_entries(items: Iterable[str | Entry]) -> tuple[list[str], list[Entry]]:
    """Sorts what `read_marked` gives into its two kinds."""
    listed = list(items)
    lines = [item for item in listed if isinstance(item, str)]
    entries = [item for item in listed if isinstance(item, Entry)]
    return lines, entries


def lexicon_entries(source: LexiconSource | None, encoding: str | None) -> list[Entry]:
    """From files, a mapping of plain words to marked ones, or rows of (plain, marked) or (plain, marked, tags)."""
    items: Iterable[LexiconItem]
    if isinstance(source, str | os.PathLike):
        items = [source]
    elif isinstance(source, Mapping):
        items = source.items()
    else:
        items = source or []

    entries = []
    for index, item in enumerate(items):
        if isinstance(item, Entry):
            entries.append(item)
        elif isinstance(item, str | os.PathLike):
            for path in find_files(item):
                entries.extend(_read_entries(TextFile(path, encoding)))
        elif isinstance(item, Sequence) and len(item) in (2, 3) and all(isinstance(cell, str) for cell in item):
            tags = item[2] if len(item) == 3 else ""
            entries.append(Entry(plain=item[0], marked=item[1], tags=tags, place=f"lexicon[{index}]"))
        else:
            raise InputError(f"lexicon[{index}]: expected (plain, marked) or (plain, marked, tags), got {item!r:.60}")
    return entries


def affix_list(source: PathLike | Iterable[str] | None, encoding: str | None) -> list[str]:
    """From a file with an affix on each line, or from the affixes themselves."""
    if not isinstance(source, str | os.PathLike):
        return list(source or [])
    lines = (line for path in find_files(source) for line in TextFile(path, encoding).lines())
    return [line for line in lines if not line.startswith("#")]


def _letters_of(word: str) -> str:
    return "".join(piece for piece in unicodedata.normalize("NFKD", word) if unicodedata.category(piece)[0] == "L")


def _count_combining(word: str) -> int:
    classes = map(unicodedata.combining, unicodedata.normalize("NFKD", word))
    return len(list(filter(None, classes)))


def _is_pair(cells: list[str]) -> bool:
    """Whether a row's first two cells look like one word, with and without marks.

    Forms of a letter may differ between the columns, so this asks only for as many letters, most of them alike.
    """
    if len(cells) < 2:
        return False
    first = _letters_of(cells[0])
    second = _letters_of(cells[1])
    if not first or len(first) != len(second):
        return False
    alike = sum(map(str.__eq__, first, second))
    return 2 * alike >= len(first)


def _numbered_rows(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, each with its number."""
    return ((number, line) for number, line in enumerate(lines, 1) if line.strip() and not line.startswith("#"))


def _dialect(sample: list[str]) -> Dialect:
    """The separator that makes the most rows pairs. Commas between tags must not be taken for it."""
    rows = [line for _, line in _numbered_rows(sample) if len(line) < _MAX_SAMPLE_LINE]

    def count_pairs(dialect: Dialect) -> int:
        return sum(1 for row in rows if _is_pair(dialect.cells(row)))

    dialects = [Dialect(separator="\t", width=1), *(Dialect(separator=separator, width=2) for separator in ",; ")]
    return max(dialects, key=count_pairs)


def _sample_cells(sample: list[str], dialect: Dialect) -> list[list[str]]:
    return [dialect.cells(line[:_MAX_SAMPLE_LINE]) for _, line in _numbered_rows(sample)]


def _is_lexicon(file: TextFile) -> bool:
    """Whether half of the first rows are pairs, or the file is a .tsv with several columns."""
    sample = file.sample()
    dialect = _dialect(sample)
    rows = _sample_cells(sample, dialect)
    pairs = [cells for cells in rows if _is_pair(cells)]
    if dialect.separator == " ":
        pairs = [cells for cells in pairs if len(cells) <= _MAX_SPACED_CELLS]
    if pairs and 2 * len(pairs) >= len(rows):
        return True
    return suffix_of(file.path) == ".tsv" and any(len(cells) > 1 for cells in rows)


def _read_entries(file: TextFile) -> Iterator[Entry]:
    """Rows of plain word, marked word and tags. The plain word may be left out, or come second."""
    name = file.name
    sample = file.sample()
    dialect = _dialect(sample)
    has_plain_words = any(map(_is_pair, _sample_cells(sample, dialect)))
    for index, (number, line) in enumerate(_numbered_rows(file.lines())):
        cells = dialect.cells(line)
        if not cells:
            continue
        is_heading = index == 0 and cells[0].isascii() and not _is_pair(cells)
        if is_heading:
            continue
        if not has_plain_words:
            cells = [cells[0], *cells]
        if len(cells) < 2 or not all(cells[:2]):
            raise error_at(name, number, f"expected a plain word and a marked one, found {excerpt(line.strip())}")
        plain, marked = sorted(cells[:2], key=_count_combining)
        # Any separator but a tab may also stand between an entry's tags.
        tags = cells[2:3] if dialect.separator == "\t" else cells[2:]
        yield Entry(plain=plain, marked=marked, tags=" ".join(tags), place=f"{name}:{number}")
