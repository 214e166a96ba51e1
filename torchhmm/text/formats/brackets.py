"""Chunks in square brackets, a sentence to a line: [NP The dog] [VP barks] . For output only."""

from torchhmm.text.formats.record import Labels, Record
from torchhmm.text.formats.slash import NO_BREAKS
from torchhmm.text.spans import read_chunks

# A word's own brackets are written as the Penn Treebank writes them.
_ESCAPES = NO_BREAKS | {ord("["): "-LSB-", ord("]"): "-RSB-"}


def write(record: Record, labels: Labels) -> str:
    pieces = [word.translate(_ESCAPES) for word in record.words]
    if labels.confidences:
        pieces = list(map("/".join, zip(pieces, labels.confidence_texts(), strict=True)))
    for chunk in read_chunks(labels.tags):
        opening = f"[{chunk.type.translate(_ESCAPES)} " if chunk.type else "["
        pieces[chunk.start] = opening + pieces[chunk.start]
        pieces[chunk.end - 1] += "]"
    return " ".join(pieces) + "\n"
