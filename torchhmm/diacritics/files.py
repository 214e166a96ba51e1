"""Reading marked text, lexicons and lists of affixes."""

import os
import re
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
# A file of at least this many lines, each one word with no mark, is a list of words that need none.
_MIN_BARE_WORDS = 50
# A row of a pronunciation lexicon has a word in a right-to-left script, and its sounds in none.
_RIGHT_TO_LEFT = "\u0590-\u08ff\ufb1d-\ufeff"
_WORD = f'"?(?P<word>[{_RIGHT_TO_LEFT}][{_RIGHT_TO_LEFT}\u200c\u200d\u200f ]*?)"?'
_WORD_THEN_SOUNDS = re.compile(f"{_WORD}[\t,; ]+(?P<sounds>[^{_RIGHT_TO_LEFT}\t]+)(\t.*)?")
_SOUNDS_THEN_WORD = re.compile(f"(?P<sounds>[^{_RIGHT_TO_LEFT}\t]+?)[\t,; ]+{_WORD}")
_IPA_LETTER = re.compile("[\u0250-\u02ff]")


class Entry(NamedTuple):
    """One row of a lexicon."""

    plain: str
    marked: str
    tags: str
    """Its parts of speech as they were written, which may be none."""
    place: str
    """Where the row is, for messages."""
    pronunciation: str = ""
    """In the IPA. The row of a pronunciation lexicon has this, and its marks are still to be found."""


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


def pronunciation_entries(source: LexiconSource | None, encoding: str | None) -> list[Entry]:
    """From files, a mapping of words to their pronunciations, or rows of (word, pronunciation)."""
    if isinstance(source, str | os.PathLike):
        source = [source]
    entries: list[Entry] = []
    for index, item in enumerate(source.items() if isinstance(source, Mapping) else source or []):
        place = f"pronunciations[{index}]"
        if isinstance(item, str | os.PathLike):
            for path in find_files(item):
                entries.extend(_read_pronunciations(TextFile(path, encoding)))
        elif isinstance(item, Sequence) and len(item) == 2 and all(isinstance(cell, str) and cell for cell in item):
            entries.append(Entry(plain=item[0], marked=item[0], tags="", place=place, pronunciation=item[1]))
        else:
            raise InputError(f"{place}: expected (word, pronunciation), got {item!r:.60}")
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
    if _has_pronunciations(sample) or _is_list_of_bare_words(sample):
        return True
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
    if _has_pronunciations(sample):
        yield from _read_pronunciations(file)
        return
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


def _is_list_of_bare_words(sample: list[str]) -> bool:
    words = [line.strip() for _, line in _numbered_rows(sample)]
    bare_words = [word for word in words if unicodedata.normalize("NFC", word).isalpha()]
    return len(bare_words) >= max(_MIN_BARE_WORDS, 0.95 * len(words))


def _split_pronunciation(line: str) -> tuple[str, list[str]] | None:
    """A word of another script and its pronunciations, which are in the IPA and parted by commas."""
    row = _WORD_THEN_SOUNDS.fullmatch(line.strip()) or _SOUNDS_THEN_WORD.fullmatch(line.strip())
    if row is None:
        return None
    sounds = [part for part in re.split(r"[,;]", row["sounds"]) if part.strip(' "')]
    return (row["word"], sounds) if sounds else None


def _has_pronunciations(sample: list[str]) -> bool:
    """The IPA is told from a column of tags or glosses by its letters beyond ASCII."""
    rows = [_split_pronunciation(line[:_MAX_SAMPLE_LINE]) for _, line in _numbered_rows(sample)]
    spoken = [row for row in rows if row is not None and _IPA_LETTER.search("".join(row[1]))]
    return bool(spoken) and 2 * len(spoken) >= len(rows)


def _read_pronunciations(file: TextFile) -> Iterator[Entry]:
    for index, (number, line) in enumerate(_numbered_rows(file.lines())):
        row = _split_pronunciation(line)
        is_heading = index == 0 and line.isascii()
        if is_heading or (row is None and not re.search(r"\w", line)):
            continue
        if row is None:
            raise error_at(file.name, number, f"expected a word and its pronunciation, found {excerpt(line.strip())}")
        word, pronunciations = row
        for sounds in pronunciations:
            yield Entry(plain=word, marked=word, tags="", place=f"{file.name}:{number}", pronunciation=sounds)
