"""CoNLL-U. Only the tag column changes on the way through; every other character is kept."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.text import Cuts, blank_line_end
from torchhmm.streaming.work import NUMBERED
from torchhmm.text.formats.record import Labels, Record, Source, on_one_line
from torchhmm.text.formats.tables import BLANKS, FIELD

COLUMNS = {"upos": 3, "xpos": 4}
CHUNK = "chunk"
"""Chunk tags have no column of their own, and go to MISC as Chunk=B-NP."""
CUTS = Cuts(blank_line_end())

_INPUT_COLUMNS = COLUMNS | {"lemma": 2, "feats": 5, "deprel": 7}
_WIDTH = 10
_MISC = 9
_RANGE_OR_EMPTY_NODE = re.compile(r"\d+[-.]\d+")
_UNIVERSAL_TAGS = frozenset("ADJ ADP ADV AUX CCONJ DET INTJ NOUN NUM PART PRON PROPN PUNCT SCONJ SYM VERB X".split())


def column_for(tags: list[str], trained_on: str | None, scheme: str | None) -> str:
    """Where a model's tags belong."""
    if scheme is not None and trained_on not in COLUMNS:
        return CHUNK
    return trained_on if trained_on in COLUMNS else "upos" if _UNIVERSAL_TAGS.issuperset(tags) else "xpos"


@dataclass(slots=True, kw_only=True)
class ConlluRecord(Record):
    format: ClassVar[str] = "conllu"

    lines: list[str]
    word_lines: list[int]

    def line_of(self, word: int) -> int:
        return self.line + self.word_lines[word]

    def rewrite(self, labels: Labels) -> str:
        lines, confidences = self.lines.copy(), labels.confidence_texts()
        for number, (index, tag) in enumerate(zip(self.word_lines, labels.tags, strict=True)):
            if labels.conllu_column == CHUNK:
                lines[index] = _with_misc(lines[index], "Chunk=", on_one_line(tag))
            else:
                lines[index] = _with_field(lines[index], COLUMNS[labels.conllu_column], on_one_line(tag))
            if confidences:
                lines[index] = _with_misc(lines[index], "Confidence=", confidences[number])
        return "".join(lines)


def _with_misc(line: str, key: str, value: str) -> str:
    misc = _fields(line)[_MISC].strip(BLANKS).split("|")
    kept = [item for item in misc if item not in ("_", "") and not item.startswith(key)]
    return _with_field(line, _MISC, "|".join([*kept, key + value]))


def _chunk_tag(misc: str) -> str:
    return next((item[len("Chunk=") :] for item in misc.strip(BLANKS).split("|") if item.startswith("Chunk=")), "")


def _fields(line: str) -> list[str]:
    """Tabs divide the fields, unless an editor has turned them into spaces."""
    fields = line.split("\t")
    if len(fields) > _WIDTH and not "".join(fields[_WIDTH:]).strip(BLANKS):
        return fields[:_WIDTH]
    return fields if len(fields) > 1 else FIELD.findall(line)


def _with_field(line: str, column: int, value: str) -> str:
    if "\t" not in line:
        old = list(FIELD.finditer(line))[column]
        return line[: old.start()] + value + line[old.end() :]
    fields = line.split("\t")
    fields[column] = value + fields[column][len(fields[column].rstrip("\r\n")) :]
    return "\t".join(fields)


def read(source: Source) -> Iterator[Record]:
    name = source.column or (source.usual_column if source.usual_column in (*COLUMNS, CHUNK) else "upos")
    if name not in (*COLUMNS, CHUNK):
        raise InputError(f"{source.name}: CoNLL-U has no tag column {name!r}; use --column upos or --column xpos")
    if not all(own in _INPUT_COLUMNS and (own != name or not source.needs_tags) for own in source.input_columns):
        choices = ", ".join(own for own in _INPUT_COLUMNS if own != name or not source.needs_tags)
        raise InputError(f"{source.name}: say where the inputs are in CoNLL-U; give --input-column one of {choices}")
    column = COLUMNS.get(name)

    def new_record(line: int) -> ConlluRecord:
        return ConlluRecord(words=[], inputs=[[] for _ in source.input_columns], line=line, lines=[], word_lines=[])

    record = new_record(source.block.line)
    for number, line in source.numbered():
        record.lines.append(line)
        content = line.lstrip(BLANKS + "\ufeff")
        if not content:
            yield record
            record = new_record(number + 1)
            continue
        if content[0] == "#":
            continue
        fields = _fields(line)
        if len(fields) != _WIDTH:
            message = f"expected 10 tab-separated fields, found {len(fields)}; mend the line, or name another --format"
            raise source.error(number, message)
        word_id = fields[0].strip(" \ufeff")
        if not word_id.isdigit():
            if _RANGE_OR_EMPTY_NODE.fullmatch(word_id):
                continue
            raise source.error(
                number, f"expected a word ID such as 1, 1-2 or 1.1, found {excerpt(word_id)}; mend the line"
            )
        if word_id == "1" and record.words:
            raise source.error(number, "word 1 follows other words; put a blank line between sentences")
        word, tag = fields[1].strip(" "), _chunk_tag(fields[_MISC]) if column is None else fields[column].strip(" ")
        if not word:
            raise source.error(number, "the word (the second field) is empty; mend the line")
        if source.needs_tags and tag in ("_", ""):
            raise source.error(
                number, f"{excerpt(word)} has no {name.upper()} tag; add one, or choose another --column"
            )
        record.word_lines.append(len(record.lines) - 1)
        record.words.append(word)
        record.tags.append(tag)
        for values, own in zip(record.inputs, source.input_columns, strict=True):
            values.append(fields[_INPUT_COLUMNS[own]].strip(" "))
            if own in COLUMNS and values[-1] in ("_", ""):
                message = f"{excerpt(word)} has no {own.upper()} tag to read; add one, or give --pos-model"
                raise source.error(number, message)
    if record.lines:
        yield record


def write(record: Record, labels: Labels) -> str:
    words, confidences = [on_one_line(word) or "_" for word in record.words], labels.confidence_texts()
    spans = record.spans or []
    touches = [end == start for (_, end), (start, _) in pairwise(spans)]
    touches += [False] * (len(words) - len(touches))
    text = "".join(word if joined else word + " " for word, joined in zip(words, touches, strict=True))
    lines = [NUMBERED, f"# text = {text.rstrip()}"]
    for index, (word, tag) in enumerate(zip(words, labels.tags, strict=True)):
        misc = [f"Chunk={on_one_line(tag)}"] if labels.conllu_column == CHUNK else []
        misc += [f"Confidence={confidences[index]}"] if confidences else []
        misc += ["SpaceAfter=No"] if touches[index] else []
        misc += ["TokenRange={}:{}".format(*spans[index])] if spans else []
        fields = [str(index + 1), word, *"_" * 7, "|".join(misc) or "_"]
        if labels.conllu_column != CHUNK:
            fields[COLUMNS[labels.conllu_column]] = on_one_line(tag)
        lines.append("\t".join(fields))
    return "\n".join(lines) + "\n\n" if words else ""
