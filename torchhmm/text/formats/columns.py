"""CoNLL columns: a word to a line, and a blank line after each sentence. New tags become the last column."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, count, pairwise
from typing import ClassVar

from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.text import Cuts, blank_line_end
from torchhmm.text.formats.conllu import CHUNK
from torchhmm.text.formats.record import Labels, Record, Source, on_one_line
from torchhmm.text.formats.tables import BLANKS, Dialect

LAST = "last"
"""Names the last column, or the one that `tag` has headed."""

_PREDICTED = "predicted"
_WORD_HEADINGS = ("word", "token", "form", "words", "tokens")
_TAG_HEADINGS = ("tag", "pos", "upos", "xpos", "label", "tags", "pos_tag", "postag")
_METADATA = re.compile(r"#\s*[\w.]+( \w+)? ?= ")


@dataclass(slots=True, kw_only=True)
class ColumnsRecord(Record):
    format: ClassVar[str] = "conll"

    dialect: Dialect
    lines: list[str]
    word_lines: list[int]
    header_line: int | None = None

    def line_of(self, word: int) -> int:
        return self.line + self.word_lines[word]

    def rewrite(self, labels: Labels) -> str:
        lines = self.lines.copy()
        if self.header_line is not None:
            headings = [_PREDICTED] if labels.confidences is None else [_PREDICTED, "confidence"]
            lines[self.header_line] = self.dialect.extend(lines[self.header_line], headings)
        for index, cells in zip(self.word_lines, _new_cells(labels), strict=True):
            lines[index] = self.dialect.extend(lines[index], cells)
        return "".join(lines)


def _new_cells(labels: Labels) -> list[list[str]]:
    confidences = labels.confidence_texts()
    return [[on_one_line(tag), *confidences[index : index + 1]] for index, tag in enumerate(labels.tags)]


def sample_rows(sample: list[str], dialect: Dialect) -> list[list[str]]:
    rows = (dialect.cells(line) for line in sample if not line.startswith(("#", "-DOCSTART-")))
    return [cells for cells in rows if cells]


def is_header(cells: list[str]) -> bool:
    names = {cell.lower() for cell in cells}
    return not names.isdisjoint(_WORD_HEADINGS) and not names.isdisjoint(_TAG_HEADINGS)


def _choose_columns(source: Source, rows: list[list[str]], width: int) -> tuple[int, list[int], int]:
    """Where the word, the inputs and the tag are, counting from 0."""
    headings = [cell.lower() for cell in rows[0]] if rows and is_header(rows[0]) else []
    if source.word_column is not None:
        word = source.word_column - 1
    elif headings:
        word = next(headings.index(name) for name in _WORD_HEADINGS if name in headings)
    else:
        firsts = [cells[0] for cells in rows]
        numbered = all(re.fullmatch("[0-9]{1,9}", first) for first in firsts) and all(
            int(following) in (0, 1, int(first) + 1) for first, following in pairwise(firsts)
        )
        word = 1 if numbered and width > 1 + source.needs_tags else 0

    def find(name: str | None) -> int | None:
        if name is not None and name.lower() in headings:
            return headings.index(name.lower())
        if name == LAST:
            return headings.index(_PREDICTED) if _PREDICTED in headings else width - 1
        return int(name) - 1 if name is not None and name.isdecimal() and int(name) > 0 else None

    def required(name: str, flag: str) -> int:
        if (column := find(name)) is None:
            raise InputError(f"{source.name}: there is no column {name!r}; give {flag} a number, counting from 1")
        return column

    names = enumerate(source.input_columns, start=word + 1)
    inputs = [required(name, "--input-column") if name else following for following, name in names]
    tag = required(source.column, "--column") if source.column and source.needs_tags else find(source.usual_column)
    if tag is None and source.usual_column == CHUNK and not inputs and width > word + 2:
        # A chunker that is not reading the POS tags would otherwise take them for its own.
        tag = width - 1
    if tag is None:
        usual = chain((headings.index(name) for name in _TAG_HEADINGS if name in headings), count(word + 1))
        tag = next(column for column in usual if column not in inputs)
    if source.needs_tags and tag in inputs:
        raise InputError(f"{source.name}: column {tag + 1} cannot be both an input and the tags; check --column")
    return word, inputs, tag


def cuts_for(sample: list[str]) -> Cuts:
    return Cuts(blank_line_end(Dialect.of(sample).separator.encode()))


def read(source: Source) -> Iterator[Record]:
    numbered = source.numbered()
    dialect = Dialect.of(source.sample)
    rows = sample_rows(source.sample, dialect)
    word_column, input_columns, tag_column = _choose_columns(source, rows, dialect.width)
    needed = dict.fromkeys(input_columns, ("input", "--input-column"))
    needed |= {tag_column: ("tag", "--column")} if source.needs_tags else {}
    needed |= {word_column: ("word", "--word-column")}
    header = rows[0] if rows and is_header(rows[0]) else None

    def new_record(line: int) -> ColumnsRecord:
        inputs: list[list[str]] = [[] for _ in input_columns]
        return ColumnsRecord(words=[], inputs=inputs, line=line, dialect=dialect, lines=[], word_lines=[])

    record = new_record(source.block.line)
    for number, line in numbered:
        record.lines.append(line)
        cells = dialect.cells(line.lstrip("\ufeff"))
        if not cells:
            yield record
            record = new_record(number + 1)
            continue
        if cells[0] == "-DOCSTART-" or (not record.words and line[0] == "#" and _is_comment(line, cells, dialect)):
            continue
        if cells == header and not record.words:
            record.header_line = len(record.lines) - 1
            continue
        # Where spaces divide the columns, one too many means that every later column is misread.
        if len(cells) != dialect.width and (dialect.separator != "\t" or "\t" not in line):
            message = f"expected {dialect.width} columns, found {len(cells)} in {excerpt(line.strip(BLANKS))}"
            raise source.error(number, f"{message}; mend the line, or name another --format")
        for column in needed:
            if column >= len(cells) or not cells[column]:
                what, flag = needed[column]
                message = f"no {what} in column {column + 1} of {excerpt(line.strip(BLANKS))}"
                raise source.error(number, f"{message}; mend the line, or choose another {flag}")
        record.word_lines.append(len(record.lines) - 1)
        record.words.append(cells[word_column])
        for values, column in zip(record.inputs, input_columns, strict=True):
            values.append(cells[column])
        if source.needs_tags:
            record.tags.append(cells[tag_column])
    if record.lines:
        yield record


def _is_comment(line: str, cells: list[str], dialect: Dialect) -> bool:
    """A "#" or a hashtag can also be a word, and then its row looks like any other."""
    if _METADATA.match(line) or len(cells) != dialect.width:
        return True
    if dialect.separator == " ":
        return cells[0] == "#" and cells[1].islower()
    return " " in cells[0] or (dialect.width > 1 and dialect.separator not in line)


def write(record: Record, labels: Labels) -> str:
    rows = zip(zip(record.words, *record.inputs, strict=True), _new_cells(labels), strict=True)
    lines = ["\t".join([*(on_one_line(cell) or "_" for cell in given), *new]) + "\n" for given, new in rows]
    return "".join(lines) + "\n" * bool(lines)
