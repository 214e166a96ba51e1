"""Reading marked text, lexicons and lists of affixes."""

import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile, find_files, suffix_of
from torchhmm.text.formats.tables import Dialect

_MAX_SAMPLE_LINE = 500


class Entry(NamedTuple):
    plain: str
    marked: str
    tags: str
    place: str
    """For messages."""


LexiconSource = PathLike | Mapping[str, str] | Iterable[PathLike | Sequence[str]]


def read_marked(paths: PathLike | Iterable[PathLike], encoding: str | None = None) -> Iterator[str | Entry]:
    """The lines of files of running text, and the entries of those that are lexicons."""
    for path in find_files(paths):
        file = TextFile(path, encoding)
        yield from _entries(file) if _is_lexicon(file) else (line.rstrip("\r\n") for line in file.lines())


def marked_text(item: str | Entry) -> str:
    return item.marked if isinstance(item, Entry) else item


def lines_and_entries(items: Iterable[str | Entry]) -> tuple[list[str], list[Entry]]:
    listed = list(items)
    return [item for item in listed if isinstance(item, str)], [item for item in listed if isinstance(item, Entry)]


def lexicon_entries(source: LexiconSource | None, encoding: str | None) -> list[Entry]:
    """From files, a mapping of plain words to marked ones, or rows of (plain, marked) or (plain, marked, tags)."""
    items: Any = [source] if isinstance(source, str | os.PathLike) else source or []
    entries = []
    for index, item in enumerate(items.items() if isinstance(items, Mapping) else items):
        if isinstance(item, Entry):
            entries.append(item)
        elif isinstance(item, str | os.PathLike):
            entries += [entry for path in find_files(item) for entry in _entries(TextFile(path, encoding))]
        elif isinstance(item, Sequence) and len(item) in (2, 3) and all(isinstance(cell, str) for cell in item):
            entries.append(Entry(item[0], item[1], "".join(item[2:]), f"lexicon[{index}]"))
        else:
            raise InputError(f"lexicon[{index}]: expected (plain, marked) or (plain, marked, tags), got {item!r:.60}")
    return entries


def affix_list(source: PathLike | Iterable[str] | None, encoding: str | None) -> list[str]:
    """From a file with an affix on each line, or from the affixes themselves."""
    if not isinstance(source, str | os.PathLike):
        return list(source or [])
    lines = (line for path in find_files(source) for line in TextFile(path, encoding).lines())
    return [line for line in lines if not line.startswith("#")]


def _bare(word: str) -> str:
    return "".join(piece for piece in unicodedata.normalize("NFKD", word) if unicodedata.category(piece)[0] == "L")


def _is_pair(cells: list[str]) -> bool:
    """Forms of a letter may differ between the columns, so this asks only for as many letters, most of them alike."""
    if len(cells) < 2:
        return False
    first, second = map(_bare, cells[:2])
    return len(first) == len(second) > 0 and 2 * sum(map(str.__eq__, first, second)) >= len(first)


def _rows(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(lines, 1) if line.strip() and not line.startswith("#"))


def _dialect(sample: list[str]) -> Dialect:
    """Commas between tags must not be taken for the separator."""
    rows = [line for _, line in _rows(sample) if len(line) < _MAX_SAMPLE_LINE]
    dialects = [Dialect(separator, 1 if separator == "\t" else 2) for separator in "\t,; "]
    return max(dialects, key=lambda dialect: sum(_is_pair(dialect.cells(row)) for row in rows))


def _is_lexicon(file: TextFile) -> bool:
    sample = file.sample()
    dialect, rows = _dialect(sample), [line[:_MAX_SAMPLE_LINE] for _, line in _rows(sample)]
    cells = [dialect.cells(row) for row in rows]
    pairs = sum(_is_pair(own) and (dialect.separator != " " or len(own) < 4) for own in cells)
    return 2 * pairs >= max(len(rows), 1) or (suffix_of(file.path) == ".tsv" and any(len(own) > 1 for own in cells))


def _entries(file: TextFile) -> Iterator[Entry]:
    """Rows of plain word, marked word and tags. The plain word may be left out, or come second."""
    name, sample = file.name, file.sample()
    dialect = _dialect(sample)
    rows = [dialect.cells(line[:_MAX_SAMPLE_LINE]) for _, line in _rows(sample)]
    has_plain = any(map(_is_pair, rows))
    for index, (number, line) in enumerate(_rows(file.lines())):
        cells = dialect.cells(line)
        if not cells or (index == 0 and cells[0].isascii() and not _is_pair(cells)):
            continue
        cells = cells if has_plain else [cells[0], *cells]
        if len(cells) < 2 or not all(cells[:2]):
            raise error_at(name, number, f"expected a plain word and a marked one, found {excerpt(line.strip())}")
        plain, marked = sorted(cells[:2], key=_combining)
        tags = cells[2:3] if dialect.separator == "\t" else cells[2:]
        yield Entry(plain, marked, " ".join(tags), f"{name}:{number}")


def _combining(word: str) -> int:
    return sum(map(bool, map(unicodedata.combining, unicodedata.normalize("NFKD", word))))
