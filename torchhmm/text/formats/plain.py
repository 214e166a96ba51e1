"""Untagged input: raw text, or a sentence of tokens to a line."""

from collections.abc import Iterator

from torchhmm.storage.text import LINE_END, Cuts, line_end
from torchhmm.text.formats.record import Record, Source
from torchhmm.text.formats.tables import FIELD
from torchhmm.text.tokenizing.sentences import has_final_punctuation, looks_wrapped, split_sentences

# This much of the lines on either side shows whether a sentence ends between them.
_CONTEXT_BYTES = 1000
# Text in which no sentence ends with a line is cut after this many lines all the same.
_MOST_LINES_SEARCHED = 1000


def read_text(source: Source) -> Iterator[Record]:
    for tokens in split_sentences(source.block.lines(), source.block.offset):
        words = [token.word for token in tokens]
        spans = [(token.start, token.end) for token in tokens]
        yield Record(words=words, spans=spans, line=source.block.line)


def read_pretokenized(source: Source) -> Iterator[Record]:
    for number, line in source.numbered():
        yield Record(words=FIELD.findall(line), line=number)


def _line_before(data: bytes | bytearray, end: int) -> str:
    """The line that stops at `end`, or the last part of it if it is long."""
    context = data[max(end - _CONTEXT_BYTES, 0) : end]
    return context.splitlines(keepends=True)[-1].decode("utf-8", "ignore")


def _line_after(data: bytes | bytearray, start: int) -> str | None:
    """The line from `start`, or the first part of it if it is long. None if too little of it has been read."""
    context = data[start : start + _CONTEXT_BYTES]
    end = line_end(context, 0)
    if end is None and len(context) < _CONTEXT_BYTES:
        return None
    return context[:end].decode("utf-8", "ignore")


def _sentence_end(data: bytes | bytearray, start: int) -> int | None:
    """The first line end after `start` that no sentence runs across."""
    for lines_searched, match in enumerate(LINE_END.finditer(data, start)):
        end = match.end()
        line = _line_before(data, end)
        if line.isspace() or lines_searched == _MOST_LINES_SEARCHED:
            return end
        next_line = _line_after(data, end)
        if next_line is None:
            return None
        sentences = split_sentences([line, next_line])
        if not any(tokens[0].start < len(line) <= tokens[-1].start for tokens in sentences):
            return end
    return None


def _seems_whole(data: bytes | bytearray) -> bool:
    """Whether the last line seems to end its sentence, and not to be wrapped."""
    line = _line_before(data, len(data)).rstrip() if data else ""
    return not looks_wrapped(len(line)) or has_final_punctuation(line)


TEXT_CUTS = Cuts(record_end=_sentence_end, counts_characters=True, seems_whole=_seems_whole, likely_end=line_end)
