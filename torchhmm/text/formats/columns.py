"""CoNLL columns: a word to a line, and a blank line after each sentence. New tags become the last column."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, count, pairwise
from typing import ClassVar, NamedTuple

from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.text import LINE_END, Cuts, blank_line_end, end_of_match
from torchhmm.text.formats.conllu import CHUNK
from torchhmm.text.formats.record import ALLOW_UNTAGGED, UNTAGGED, Labels, Record, Source, describe_origin, on_one_line
from torchhmm.text.formats.tables import BLANKS, NOT_ROWS, Dialect, is_markup, is_vertical, table_lines

LAST = "last"
"""Names the last column, or the one that `torchhmm tag` has headed "predicted"."""

_PREDICTED = "predicted"
_WORD_HEADINGS = ("word", "token", "form", "words", "tokens")
_TAG_HEADINGS = (
    "tag",
    "pos",
    "upos",
    "xpos",
    "label",
    "tags",
    "pos_tag",
    "postag",
    "labels",
    "ner",
    "ner_tag",
    "ner_tags",
)
_SENTENCE_HEADING = re.compile(r"sent(ence)?[ _-]?(#|id|idx|no|number)?")
_END_OF_SENTENCE = "</s>"
_AFTER_END_OF_SENTENCE = re.compile(rb"</s>[ \t]*(?:\r\n|\n|\r(?=[^\n]))")
_ROW_NUMBER = re.compile("[0-9]{1,9}")
# A comment such as "# sent_id = 1".
_METADATA = re.compile(r"#\s*[\w.]+( \w+)? ?= ")


@dataclass(slots=True, kw_only=True)
class ColumnsRecord(Record):
    format: ClassVar[str] = "conll"

    dialect: Dialect
    lines: list[str]
    """All the record's lines as they were read, with its comments and the blank line after it."""
    word_lines: list[int]
    """Each word's index in `lines`."""
    header_line: int | None = None
    """The index in `lines` of the table's headings, if they stand before this sentence."""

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
    """What each word's row gains: its tag, and its confidence if there is one."""
    if not labels.confidences:
        return [[on_one_line(tag)] for tag in labels.tags]
    pairs = zip(labels.tags, labels.confidence_texts(), strict=True)
    return [[on_one_line(tag), confidence] for tag, confidence in pairs]


def sample_rows(sample: list[str], dialect: Dialect) -> list[list[str]]:
    """The cells of those lines that are surely rows of the table."""
    rows = (dialect.cells(line) for line in table_lines(sample))
    return [cells for cells in rows if cells]


def is_header(cells: list[str]) -> bool:
    names = {cell.lower() for cell in cells}
    return not names.isdisjoint(_WORD_HEADINGS) and not names.isdisjoint(_TAG_HEADINGS)


class _Layout(NamedTuple):
    """Where the word, the inputs and the tag are, counting from 0."""

    word: int
    inputs: list[int]
    tag: int


def _choose_layout(source: Source, rows: list[list[str]], header: list[str] | None, width: int) -> _Layout:
    """What the user has named comes first, then the table's headings, and then the usual order of columns."""
    headings = [cell.lower() for cell in header or []]
    word = _choose_word_column(source, rows, headings, width)

    def required(name: str, flag: str) -> int:
        column = _find_column(name, headings, width)
        if column is None:
            raise InputError(f"{source.name}: there is no column {name!r}; give {flag} a number, counting from 1")
        return column

    # Inputs without a name follow the word.
    inputs = [
        required(name, "--input-column") if name else place
        for place, name in enumerate(source.input_columns, start=word + 1)
    ]
    if source.column and source.needs_tags:
        tag = required(source.column, "--column")
    else:
        tag = _usual_tag_column(source.usual_column, headings, width, word, inputs)
    if source.needs_tags and tag in inputs:
        raise InputError(f"{source.name}: column {tag + 1} cannot be both an input and the tags; check --column")
    return _Layout(word=word, inputs=inputs, tag=tag)


def _choose_word_column(source: Source, rows: list[list[str]], headings: list[str], width: int) -> int:
    if source.word_column is not None:
        return source.word_column - 1
    if headings:
        return next(headings.index(name) for name in _WORD_HEADINGS if name in headings)
    needed_width = 2 if source.needs_tags else 1
    return 1 if width > needed_width and _are_numbered(rows) else 0


def _are_numbered(rows: list[list[str]]) -> bool:
    """Whether the first column counts the words of each sentence, from 0 or from 1."""
    if not all(_ROW_NUMBER.fullmatch(cells[0]) for cells in rows):
        return False
    numbers = [int(cells[0]) for cells in rows]
    return all(number in (0, 1, previous + 1) for previous, number in pairwise(numbers))


def _find_column(name: str, headings: list[str], width: int) -> int | None:
    """The column that is named by a heading, by `LAST` or by a number from 1."""
    if name.lower() in headings:
        return headings.index(name.lower())
    if name == LAST:
        return headings.index(_PREDICTED) if _PREDICTED in headings else width - 1
    return int(name) - 1 if name.isdecimal() and int(name) > 0 else None


def _usual_tag_column(model_column: str | None, headings: list[str], width: int, word: int, inputs: list[int]) -> int:
    """Where the tags are if the user has not said. `model_column` is the one that the model was trained on."""
    column = None if model_column is None else _find_column(model_column, headings, width)
    if column is not None:
        return column
    if model_column == CHUNK and not inputs and width > word + 2:
        # A chunker that is not reading the POS tags would otherwise take them for its own.
        return width - 1
    headed = [headings.index(name) for name in _TAG_HEADINGS if name in headings]
    return next(column for column in chain(headed, count(word + 1)) if column not in inputs)


def _describe(layout: _Layout, header: list[str] | None) -> str:
    def name(column: int) -> str:
        heading = f" ({excerpt(header[column])})" if header and column < len(header) else ""
        return f"column {column + 1}{heading}"

    return describe_origin(name(layout.word), list(map(name, layout.inputs)), name(layout.tag))


def cuts_for(sample: list[str]) -> Cuts:
    """Between the sentences of a table that begins with these lines."""
    dialect = Dialect.of(sample)
    sentence_column = _sentence_column(sample_rows(sample, dialect))
    if sentence_column is None or is_vertical(sample):
        return closing_cuts(sample)
    return Cuts(record_end=partial(_before_new_name, dialect, sentence_column))


def closing_cuts(sample: list[str]) -> Cuts:
    """After the lines that close a sentence. A spreadsheet saves a blank line as a row of separators."""
    if is_vertical(sample):
        return Cuts(record_end=partial(end_of_match, _AFTER_END_OF_SENTENCE))
    separator = Dialect.of(sample).separator
    return Cuts(record_end=blank_line_end(padding=separator.encode()))


def _before_new_name(dialect: Dialect, sentence_column: int, data: bytes | bytearray, start: int) -> int | None:
    """The start of the first row after `start` that is seen to name another sentence than the rows before it."""
    line_start = 0 if start == 0 else None
    last_name = ""
    for line_end in LINE_END.finditer(data, start):
        if line_start is not None:
            line = data[line_start : line_end.end()].decode("utf-8", "replace").lstrip("\ufeff")
            name = _cell(dialect.cells(line), sentence_column)
            if line.startswith(NOT_ROWS):
                last_name = ""  # since this may be a row, or not
            elif name and last_name and name != last_name:
                return line_start
            else:
                last_name = name or last_name
        line_start = line_end.end()
    return None


def read(source: Source) -> Iterator[Record]:
    """A record for each sentence, and one without words for each further blank line.

    Where a column names the sentences, it alone divides them, and blank lines do not.
    """
    numbered_lines = source.numbered()  # first, so that an undecodable byte is reported before a missing column
    table = _Table(source)
    record = table.empty_record(source.block.line)
    has_markup = is_vertical(source.sample)
    sentence_name = ""
    follows_blank = False
    for number, line in numbered_lines:
        is_marked_up = has_markup and is_markup(line)
        if is_marked_up and line.strip(BLANKS) != _END_OF_SENTENCE:
            record.lines.append(line)
            continue
        cells = [] if is_marked_up else table.dialect.cells(line.lstrip("\ufeff"))
        if not cells:
            record.lines.append(line)
            follows_blank = True
            if is_marked_up or not sentence_name or not record.words:
                yield record
                record = table.empty_record(number + 1)
            continue
        may_be_comment = line[0] == "#" and (follows_blank or not record.words)
        if cells[0] == "-DOCSTART-" or (may_be_comment and _is_comment(line, cells, table.dialect)):
            record.lines.append(line)
            continue
        follows_blank = False
        # Some tables name a sentence only in its first row.
        if table.sentence_column is not None and (name := _cell(cells, table.sentence_column)):
            if record.words and name != sentence_name:
                yield record
                record = table.empty_record(number)
            sentence_name = name
        record.lines.append(line)
        if cells == table.header and not record.words:
            record.header_line = len(record.lines) - 1
        else:
            table.add_word(record, cells, number)
    if record.lines:
        yield record


class _Table:
    """What a file's first lines say of its columns, and how a row becomes a word."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.dialect = Dialect.of(source.sample)
        rows = sample_rows(source.sample, self.dialect)
        self.header = rows[0] if rows and is_header(rows[0]) else None
        self.sentence_column = _sentence_column(rows)
        self._layout = _choose_layout(source, rows, self.header, self.dialect.width)
        self._origin = _describe(self._layout, self.header) if source.needs_tags else ""
        # The columns that no row may leave empty, each with what it holds and a remedy.
        self._needed = dict.fromkeys(self._layout.inputs, ("input", "or choose another --input-column"))
        if source.needs_tags and not source.allows_untagged:
            self._needed[self._layout.tag] = ("tag", f"choose another --column, or {ALLOW_UNTAGGED}")
        self._needed[self._layout.word] = ("word", "or choose another --word-column")

    def empty_record(self, line: int) -> ColumnsRecord:
        inputs: list[list[str]] = [[] for _ in self._source.input_columns]
        return ColumnsRecord(
            words=[], inputs=inputs, line=line, origin=self._origin, dialect=self.dialect, lines=[], word_lines=[]
        )

    def add_word(self, record: ColumnsRecord, cells: list[str], number: int) -> None:
        """Takes in the record's last line, which has these cells and this number in the file."""
        source = self._source
        line = record.lines[-1]
        if len(cells) != self.dialect.width and not self._may_have_other_width(line, cells):
            message = f"expected {self.dialect.width} columns, found {len(cells)} in {excerpt(line.strip(BLANKS))}"
            may_lack_tag = source.needs_tags and self._lacks_only_the_tag(cells)
            remedy = f"name another --format, or {ALLOW_UNTAGGED}" if may_lack_tag else "or name another --format"
            raise source.error(number, f"{message}; mend the line, {remedy}")
        for column in self._needed:
            if column >= len(cells) or not cells[column]:
                what, remedy = self._needed[column]
                message = f"no {what} in column {column + 1} of {excerpt(line.strip(BLANKS))}"
                raise source.error(number, f"{message}; mend the line, {remedy}")
        record.word_lines.append(len(record.lines) - 1)
        record.words.append(cells[self._layout.word])
        for values, column in zip(record.inputs, self._layout.inputs, strict=True):
            values.append(cells[column])
        if source.needs_tags:
            tag = _cell(cells, self._layout.tag)
            record.tags.append(UNTAGGED if source.allows_untagged and tag == "_" else tag)

    def _may_have_other_width(self, line: str, cells: list[str]) -> bool:
        """Where spaces divide the columns, one too many means that every later column is misread."""
        if self.dialect.separator == "\t" and "\t" in line:
            return True
        # A row that leaves a last column of sentence names or of tags empty is one cell short.
        if self.sentence_column is not None and len(cells) <= len(self.header or ()):
            return True
        return self._source.allows_untagged and self._lacks_only_the_tag(cells)

    def _lacks_only_the_tag(self, cells: list[str]) -> bool:
        return len(cells) == self._layout.tag == self.dialect.width - 1


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _sentence_column(rows: list[list[str]]) -> int | None:
    """The column whose value changes where a sentence begins, if the headings name one and it is in use."""
    header = rows[0] if rows and is_header(rows[0]) else []
    headed = (column for column, name in enumerate(header) if _SENTENCE_HEADING.fullmatch(name.lower()))
    return next((column for column in headed if any(_cell(cells, column) for cells in rows[1:])), None)


def _is_comment(line: str, cells: list[str], dialect: Dialect) -> bool:
    """Whether a line that begins with "#" is a comment. That sign, or a hashtag, can also be the word of a row."""
    if _METADATA.match(line) or len(cells) != dialect.width:
        return True
    if dialect.separator == " ":
        return cells[0] == "#" and cells[1].islower()
    return " " in cells[0] or (dialect.width > 1 and dialect.separator not in line)


def write(record: Record, labels: Labels) -> str:
    """A sentence that was read from another format, with tabs between its columns."""
    given_rows = zip(record.words, *record.inputs, strict=True)
    lines = []
    for given_cells, new_cells in zip(given_rows, _new_cells(labels), strict=True):
        cells = [on_one_line(cell) or "_" for cell in given_cells]
        lines.append("\t".join(cells + new_cells))
    return "\n".join(lines) + "\n\n" if lines else ""
