"""Splitting the lines of a table into cells, whichever separator it was saved with."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

# Not str.split, which would also cut at no-break spaces.
BLANKS = " \t\r\n"
FIELD = re.compile(r"[^ \t\r\n]+")

NOT_ROWS = ("#", "-DOCSTART-")
"""A line that begins with one of these says nothing sure about a table's columns."""

_USUAL_WIDTH = 2
_NEEDS_QUOTES = re.compile('[,;"]')
_QUOTED = re.compile(r'"((?:[^"]|"")+)"')


class Dialect(NamedTuple):
    """How a table was saved."""

    separator: str
    """A tab, comma or semicolon; or a space, for any run of spaces and tabs."""
    width: int
    """The number of cells that most rows have."""

    @classmethod
    def of(cls, sample: Iterable[str]) -> "Dialect":
        """Guesses from a table's first lines."""
        rows = [line.strip(BLANKS) for line in sample if line.strip(BLANKS + ",;") and not line.startswith(NOT_ROWS)]
        for separator in "\t,;":
            trial = cls(separator=separator, width=0)
            split_rows = [trial.cells(row) for row in rows if separator in row]
            # Columns that spaces divide can hold commas too.
            plausible = [cells for cells in split_rows if separator == "\t" or (cells and " " not in cells[0])]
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
            cells = [_unquoted(cell.strip(BLANKS)) for cell in line.split("\t")]
        else:
            try:
                row = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True, strict=True), [])
            except csv.Error:
                row = line.split(self.separator)
            cells = [cell.strip(BLANKS) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def extend(self, line: str, cells: list[str]) -> str:
        """The line with more cells at its end."""
        body = line.rstrip("\r\n")
        if self.separator in ",;":
            cells = list(map(_quoted, cells))
        line_end = line[len(body) :]
        return self.separator.join([body.rstrip(BLANKS), *cells]) + line_end


def _commonest_width(rows: Iterable[list[str]]) -> int:
    """The number of cells that most rows have; the earliest, if several are as common."""
    widths = Counter(map(len, rows))
    return max(widths, key=widths.__getitem__, default=_USUAL_WIDTH)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _unquoted(cell: str) -> str:
    quoted = _QUOTED.fullmatch(cell) if cell.startswith('"') else None
    return quoted[1].replace('""', '"') if quoted else cell
