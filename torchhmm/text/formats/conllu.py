"""CoNLL-U. Only the tag column changes on the way through; every other character is kept."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.text import Cuts, blank_line_end
from torchhmm.streaming.work import NUMBERED
from torchhmm.text.formats.record import ALLOW_UNTAGGED, UNTAGGED, Labels, Record, Source, describe_origin, on_one_line
from torchhmm.text.formats.tables import BLANKS, FIELD

WIDTH = 10
COLUMNS = {"upos": 3, "xpos": 4, "feats": 5}
"""The columns that hold tags, counting from 0."""
CHUNK = "chunk"
"""Chunk tags have no column of their own, and go to MISC as Chunk=B-NP."""
CUTS = Cuts(record_end=blank_line_end())

_INPUT_COLUMNS = COLUMNS | {"lemma": 2, "deprel": 7}
# In FEATS, "_" says that a word has no features. In these columns, it says that nobody has tagged the word.
_NEVER_EMPTY = ("upos", "xpos", CHUNK)
_ID = 0
_FORM = 1
_MISC = 9
_CHUNK_KEY = "Chunk="
_CONFIDENCE_KEY = "Confidence="
_NO_VALUE = ("_", "")
# Joining files leaves byte-order marks at the starts of lines.
_BLANKS_AND_MARK = BLANKS + "\ufeff"
_RANGE_OR_EMPTY_NODE = re.compile(r"\d+[-.]\d+")
_UNIVERSAL_TAGS = frozenset("ADJ ADP ADV AUX CCONJ DET INTJ NOUN NUM PART PRON PROPN PUNCT SCONJ SYM VERB X".split())


def column_for(tags: list[str], trained_on: str | None, scheme: str | None) -> str:
    """Where a model's tags belong: one of `COLUMNS`, or `CHUNK`.

    `trained_on` is the column that the model learnt from, and `scheme` is that of its tags if they spell chunks.
    """
    if trained_on in COLUMNS:
        return trained_on
    if scheme is not None:
        return CHUNK
    return "upos" if _UNIVERSAL_TAGS.issuperset(tags) else "xpos"


@dataclass(slots=True, kw_only=True)
class ConlluRecord(Record):
    format: ClassVar[str] = "conllu"

    lines: list[str]
    """All the record's lines as they were read, with its comments and the blank line after it."""
    word_lines: list[int]
    """Each word's index in `lines`."""

    def line_of(self, word: int) -> int:
        return self.line + self.word_lines[word]

    def rewrite(self, labels: Labels) -> str:
        lines = self.lines.copy()
        for index, tag in zip(self.word_lines, labels.tags, strict=True):
            if labels.conllu_column == CHUNK:
                lines[index] = _with_misc(lines[index], _CHUNK_KEY, on_one_line(tag))
            else:
                lines[index] = _with_field(lines[index], COLUMNS[labels.conllu_column], on_one_line(tag))
        if labels.confidences:
            for index, confidence in zip(self.word_lines, labels.confidence_texts(), strict=True):
                lines[index] = _with_misc(lines[index], _CONFIDENCE_KEY, confidence)
        return "".join(lines)


def _fields(line: str) -> list[str]:
    """Tabs divide the fields, unless an editor has turned them into spaces. Empty fields past the tenth are dropped."""
    fields = line.split("\t")
    if len(fields) > WIDTH and not "".join(fields[WIDTH:]).strip(BLANKS):
        return fields[:WIDTH]
    return fields if len(fields) > 1 else FIELD.findall(line)


def _with_field(line: str, column: int, value: str) -> str:
    if "\t" not in line:
        old = list(FIELD.finditer(line))[column]
        return line[: old.start()] + value + line[old.end() :]
    fields = line.split("\t")
    old_value = fields[column].rstrip("\r\n")
    line_end = fields[column][len(old_value) :]
    fields[column] = value + line_end
    return "\t".join(fields)


def _with_misc(line: str, key: str, value: str) -> str:
    """The line with this item last in its MISC field, in place of any with the same key."""
    items = _fields(line)[_MISC].strip(BLANKS).split("|")
    kept = [item for item in items if item not in _NO_VALUE and not item.startswith(key)]
    return _with_field(line, _MISC, "|".join([*kept, key + value]))


def _chunk_tag(misc: str) -> str:
    for item in misc.strip(BLANKS).split("|"):
        if item.startswith(_CHUNK_KEY):
            return item.removeprefix(_CHUNK_KEY)
    return ""


def read(source: Source) -> Iterator[Record]:
    """A record for each sentence, and one without words for each further blank line."""
    tag_name = _tag_column_name(source)
    _check_input_columns(source, tag_name)
    tag_column = COLUMNS.get(tag_name)
    origin = describe_origin("FORM", [name.upper() for name in source.input_columns], tag_name.upper())
    record = _empty_record(source, source.block.line, origin)
    for number, line in source.numbered():
        record.lines.append(line)
        content = line.lstrip(_BLANKS_AND_MARK)
        if not content:
            yield record
            record = _empty_record(source, number + 1, origin)
            continue
        if content[0] == "#":
            continue
        fields = _fields(line)
        if len(fields) != WIDTH:
            message = f"expected 10 tab-separated fields, found {len(fields)}; mend the line, or name another --format"
            raise source.error(number, message)
        word_id = fields[_ID].strip(" \ufeff")
        if not word_id.isdigit():
            if _RANGE_OR_EMPTY_NODE.fullmatch(word_id):
                continue
            message = f"expected a word ID such as 1, 1-2 or 1.1, found {excerpt(word_id)}; mend the line"
            raise source.error(number, message)
        if word_id == "1" and record.words:
            raise source.error(number, "word 1 follows other words; put a blank line between sentences")
        word = fields[_FORM].strip(" ")
        if not word:
            raise source.error(number, "the word (the second field) is empty; mend the line")
        tag = _chunk_tag(fields[_MISC]) if tag_column is None else fields[tag_column].strip(" ")
        if source.needs_tags and (not tag or (tag in _NO_VALUE and tag_name in _NEVER_EMPTY)):
            tag = _missing_tag(source, number, word, tag_name)
        record.word_lines.append(len(record.lines) - 1)
        record.words.append(word)
        record.tags.append(tag)
        for values, input_name in zip(record.inputs, source.input_columns, strict=True):
            value = fields[_INPUT_COLUMNS[input_name]].strip(" ")
            if input_name in _NEVER_EMPTY and value in _NO_VALUE:
                message = f"{excerpt(word)} has no {input_name.upper()} tag to read; add one, or give --pos-model"
                raise source.error(number, message)
            values.append(value)
    if record.lines:
        yield record


def _missing_tag(source: Source, line: int, word: str, tag_name: str) -> str:
    if source.allows_untagged:
        return UNTAGGED
    cause = f"{excerpt(word)} has no {tag_name.upper()} tag"
    raise source.error(line, f"{cause}; add one, choose another --column, or {ALLOW_UNTAGGED}")


def _tag_column_name(source: Source) -> str:
    choices = (*COLUMNS, CHUNK)
    name = source.column or (source.usual_column if source.usual_column in choices else "upos")
    if name not in choices:
        raise InputError(f"{source.name}: CoNLL-U has no tag column {name!r}; use --column upos, xpos or feats")
    return name


def _check_input_columns(source: Source, tag_name: str) -> None:
    # Gold tags cannot be an input too.
    allowed = [name for name in _INPUT_COLUMNS if name != tag_name or not source.needs_tags]
    if not all(name in allowed for name in source.input_columns):
        choices = ", ".join(allowed)
        raise InputError(f"{source.name}: say where the inputs are in CoNLL-U; give --input-column one of {choices}")


def _empty_record(source: Source, line: int, origin: str) -> ConlluRecord:
    inputs: list[list[str]] = [[] for _ in source.input_columns]
    return ConlluRecord(words=[], inputs=inputs, line=line, origin=origin, lines=[], word_lines=[])


def write(record: Record, labels: Labels) -> str:
    """A sentence that was read from another format. The output fills in its ID."""
    if not record.words:
        return ""
    words = [on_one_line(word) or "_" for word in record.words]
    if record.spans:
        # The format asks for composed letters. `TokenRange` still leads to the text as it was typed.
        words = [unicodedata.normalize("NFC", word) for word in words]
    confidences = labels.confidence_texts()
    touches_next = _touches_next(record)
    text = "".join(word if touches else word + " " for word, touches in zip(words, touches_next, strict=True))
    lines = [NUMBERED, f"# text = {text.rstrip()}"]
    for index, (word, tag) in enumerate(zip(words, labels.tags, strict=True)):
        fields = ["_"] * WIDTH
        fields[_ID] = str(index + 1)
        fields[_FORM] = word
        misc = []
        if labels.conllu_column == CHUNK:
            misc.append(_CHUNK_KEY + on_one_line(tag))
        else:
            fields[COLUMNS[labels.conllu_column]] = on_one_line(tag)
        if confidences:
            misc.append(_CONFIDENCE_KEY + confidences[index])
        if touches_next[index]:
            misc.append("SpaceAfter=No")
        if record.spans:
            start, end = record.spans[index]
            misc.append(f"TokenRange={start}:{end}")
        fields[_MISC] = "|".join(misc) or "_"
        lines.append("\t".join(fields))
    return "\n".join(lines) + "\n\n"


def _touches_next(record: Record) -> list[bool]:
    """For each word, whether raw text had the next one follow it without a space."""
    if not record.spans:
        return [False] * len(record.words)
    return [end == next_start for (_, end), (next_start, _) in pairwise(record.spans)] + [False]
