"""Splitting the lines of a table into cells, whichever separator it was saved with."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

# Not str.split, which would also cut at no-break spaces.
BLANKS = " \t\r\n"
FIELD = re.compile(r"[^ \t\r\n]+")

NOT_ROWS = ("#", "-DOCSTART-")
"""A line that begins with one of these says nothing sure about a table's columns."""

_MARKUP = re.compile(r"</?[A-Za-z][\w:.-]*( [^\t]*)?/?>")
_SENTENCE_NUMBER = re.compile(r"sentence:? (#|\d+)", re.IGNORECASE)
_USUAL_WIDTH = 2
_NEEDS_QUOTES = re.compile('[,;"]')
_TABBED_CELL = re.compile(r'(?:^|\t)("(?:[^"]|"")+"(?=\t|$)|[^\t]*)')
_QUOTED = re.compile(r'"((?:[^"]|"")+)"')


def is_markup(line: str) -> bool:
    return line.startswith("<") and _MARKUP.fullmatch(line.strip(BLANKS)) is not None


def is_vertical(sample: Iterable[str]) -> bool:
    """Whether a table marks its sentences with lines of XML, as the files of Corpus Workbench and Sketch Engine do."""
    return any(line.startswith(("<s>", "<s ")) and is_markup(line) for line in sample)


def table_lines(sample: Sequence[str]) -> list[str]:
    """The lines that may be rows."""
    has_markup = is_vertical(sample)
    return [line for line in sample if not line.startswith(NOT_ROWS) and not (has_markup and is_markup(line))]


class Dialect(NamedTuple):
    """How a table was saved."""

    separator: str
    """A tab, comma or semicolon; or a space, for any run of spaces and tabs."""
    width: int
    """The number of cells that most rows have."""

    @classmethod
    def of(cls, sample: Sequence[str]) -> "Dialect":
        """Guesses from a table's first lines."""
        rows = [line.strip(BLANKS) for line in table_lines(sample) if line.strip(BLANKS + ",;")]
        for separator in "\t,;":
            trial = cls(separator=separator, width=0)
            split_rows = [trial.cells(row) for row in rows if separator in row]
            plausible = [cells for cells in split_rows if separator == "\t" or _begins_like_a_row(cells)]
            width = _commonest_width(plausible)
            if len(plausible) > len(rows) / 2 and width > 1:
                return cls(separator=separator, width=width)
        width = _commonest_width(map(FIELD.findall, rows))
        # In a table of one column, a space is part of the word.
        return cls(separator=" " if width > 1 else "\t", width=width)

    def cells(self, line: str) -> list[str]:
        """The line's cells, without padding, spreadsheet quoting or empty cells at the end."""
        # An editor may have turned a line's tabs into spaces.
        if self.separator == " " or (self.separator == "\t" and self.width != 1 and "\t" not in line):
            return FIELD.findall(line)
        if self.separator == "\t":
            cells = [_unquoted(cell.strip(BLANKS)) for cell in self._split_at_tabs(line)]
        else:
            try:
                row = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True, strict=True), [])
            except csv.Error:
                row = line.split(self.separator)
            cells = [cell.strip(BLANKS) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _split_at_tabs(self, line: str) -> list[str]:
        """A spreadsheet quotes a cell that holds a tab. A lone quotation mark is a word."""
        cells = line.split("\t")
        if len(cells) <= self.width or '"' not in line or '"' in (cell.strip(BLANKS) for cell in cells):
            return cells
        requoted = _TABBED_CELL.findall(line.rstrip("\r\n"))
        return requoted if len(requoted) == self.width else cells

    def extend(self, line: str, cells: list[str]) -> str:
        """The line with more cells at its end."""
        body = line.rstrip("\r\n")
        if self.separator in ",;":
            cells = list(map(_quoted, cells))
        line_end = line[len(body) :]
        return self.separator.join([body.rstrip(BLANKS), *cells]) + line_end


def _begins_like_a_row(cells: list[str]) -> bool:
    """Columns that spaces divide can hold commas too, so a first cell has no space unless it numbers a sentence."""
    return bool(cells) and (" " not in cells[0] or _SENTENCE_NUMBER.fullmatch(cells[0]) is not None)


def _commonest_width(rows: Iterable[list[str]]) -> int:
    """The number of cells that most rows have; the earliest, if several are as common."""
    widths = Counter(map(len, rows))
    return max(widths, key=widths.__getitem__, default=_USUAL_WIDTH)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _unquoted(cell: str) -> str:
    quoted = _QUOTED.fullmatch(cell) if cell.startswith('"') else None
    return quoted[1].replace('""', '"') if quoted else cell
