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
        words, spans = [token.word for token in tokens], [(token.start, token.end) for token in tokens]
        yield Record(words=words, spans=spans, line=source.block.line)


def read_pretokenized(source: Source) -> Iterator[Record]:
    for number, line in source.numbered():
        yield Record(words=FIELD.findall(line), line=number)


def _line_before(data: bytes | bytearray, end: int) -> str:
    return data[max(end - _CONTEXT_BYTES, 0) : end].splitlines(keepends=True)[-1].decode("utf-8", "ignore")


def _sentence_end(data: bytes | bytearray, start: int) -> int | None:
    for number, found in enumerate(LINE_END.finditer(data, start)):
        end = found.end()
        line, following = _line_before(data, end), data[end : end + _CONTEXT_BYTES]
        if line.isspace() or number == _MOST_LINES_SEARCHED:
            return end
        if not (stop := LINE_END.search(following)) and len(following) < _CONTEXT_BYTES:
            return None
        sentences = split_sentences([line, following[: stop and stop.end()].decode("utf-8", "ignore")])
        if not any(tokens[0].start < len(line) <= tokens[-1].start for tokens in sentences):
            return end
    return None


def _seems_whole(data: bytes | bytearray) -> bool:
    line = _line_before(data, len(data)).rstrip() if data else ""
    return not looks_wrapped(len(line)) or has_final_punctuation(line)


TEXT_CUTS = Cuts(_sentence_end, counts_characters=True, seems_whole=_seems_whole, likely_end=line_end)
