"""Tags a file's records a batch at a time, so that memory does not grow with the file."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any

from torchhmm.ops.backend import Backend
from torchhmm.tagging.formats.record import Labels, Record
from torchhmm.tagging.tagger import Tagger

BATCH_SIZE = 50_000


def batches(records: Iterable[Record], words: int | None = None) -> Iterator[list[Record]]:
    """Groups of about that many words, or `BATCH_SIZE`. Empty records count too, or a blank file would be one batch."""
    batch, size = [], 0
    for record in records:
        batch.append(record)
        size += len(record.words) + 1
        if size >= (words or BATCH_SIZE):
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def label_records(
    tagger: Tagger, records: list[Record], *, confidence: bool, conllu_column: str, **decoding: Any
) -> Iterator[Labels]:
    for found in _answers(tagger.tag_with_confidence if confidence else tagger.tag, records, **decoding):
        if confidence:
            yield Labels([tag for tag, _ in found], [posterior for _, posterior in found], conllu_column)
        else:
            yield Labels(found, None, conllu_column)


def supply_inputs(pos_tagger: Tagger, records: list[Record], backend: Backend) -> None:
    """Makes the POS tagger's tags the records' input."""
    for record, tags in zip(records, _answers(pos_tagger.tag, records, backend=backend), strict=True):
        record.inputs = [tags]


def _answers(decode: Callable[..., list[list[Any]]], records: list[Record], **decoding: Any) -> Iterator[list[Any]]:
    """For each record, an answer for each of its words."""
    sentences = [record.sentences() for record in records]
    answers = iter(decode(chain.from_iterable(sentences), **decoding))
    return (list(chain.from_iterable(islice(answers, len(own)))) for own in sentences)
