"""Splitting the lines of a table into cells, whichever separator it was saved with."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

# Not str.split, which would also cut at no-break spaces.
BLANKS = " \t\r\n"
FIELD = re.compile(r"[^ \t\r\n]+")

_QUOTED = re.compile(r'"((?:[^"]|"")+)"')


class Dialect(NamedTuple):
    separator: str
    """A tab, comma or semicolon; or a space, for any run of spaces and tabs."""
    width: int
    """The number of cells that most rows have."""

    @classmethod
    def of(cls, sample: Iterable[str]) -> "Dialect":
        rows = [
            line.strip(BLANKS)
            for line in sample
            if line.strip(BLANKS + ",;") and not line.startswith(("#", "-DOCSTART-"))
        ]
        for separator in "\t,;":
            split = [cls(separator, 0).cells(row) for row in rows if separator in row]
            # Columns that spaces divide can hold commas too.
            plausible = [cells for cells in split if separator == "\t" or (cells and " " not in cells[0])]
            if len(plausible) > len(rows) / 2 and (width := _commonest(map(len, plausible))) > 1:
                return cls(separator, width)
        width = _commonest(len(FIELD.findall(row)) for row in rows)
        return cls(" " if width > 1 else "\t", width)

    def cells(self, line: str) -> list[str]:
        """Without padding, spreadsheet quoting or empty cells at the end."""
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
            cells = ['"' + cell.replace('"', '""') + '"' if re.search('[,;"]', cell) else cell for cell in cells]
        return self.separator.join([body.rstrip(BLANKS), *cells]) + line[len(body) :]


def _commonest(numbers: Iterable[int]) -> int:
    """The earliest, if several are as common."""
    return next((number for number, _ in Counter(numbers).most_common(1)), 2)


def _unquoted(cell: str) -> str:
    quoted = _QUOTED.fullmatch(cell) if cell.startswith('"') else None
    return quoted[1].replace('""', '"') if quoted else cell
