"""Sentences kept as numbers in a temporary file, so that memory grows with the vocabulary and not with the text."""

import tempfile
import weakref
from array import array
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchhmm.nn.distributed import Ranks
from torchhmm.storage.json_lines import JsonValue
from torchhmm.streaming.batches import in_batches
from torchhmm.text.numbering import Numbering

Item = TypeVar("Item", bound=Hashable)
"""A word, or a tuple of strings such as a word and its tag."""

_ITEMS_AT_ONCE = 1 << 16
_BYTES_IN_MEMORY = 1 << 22


class _PieceSize(NamedTuple):
    """A piece of the file has a C int for each item of some sentences, and then one for each sentence's length."""

    items: int
    sentences: int


class Spool(Generic[Item]):
    """Reads this rank's sentences once, and gives back the non-empty ones as often as it is iterated.

    Its `items`, `counts` and `sentences` describe the text of all ranks together.
    """

    def __init__(self, sentences: Iterable[Iterable[Item]], ranks: Ranks) -> None:
        self.ranks = ranks
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._piece_sizes: list[_PieceSize] = []
        items, counts = self._store(sentences)
        self.items: list[Item] = items
        """The distinct items."""
        self.counts = counts
        """[len(items)] int64: how often each occurs."""
        self.sentences: int = sum(ranks.gather(sum(size.sentences for size in self._piece_sizes)))
        """How many sentences are not empty."""
        self._shared_ids = torch.arange(len(items))
        """For each number in this rank's file, an index into `items`."""
        if ranks.size > 1:
            self._merge_ranks()

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """This rank's text in pieces: [n] indices into `items`, and the sentences' lengths, both int64."""
        self._file.seek(0)
        for size in self._piece_sizes:
            stored = self._file.read((size.items + size.sentences) * np.intc().itemsize)
            numbers = torch.from_numpy(np.frombuffer(stored, np.intc).astype(np.int64))
            ids, lengths = numbers.split_with_sizes([size.items, size.sentences])
            yield self._shared_ids[ids], lengths

    def _store(self, sentences: Iterable[Iterable[Item]]) -> tuple[list[Item], Tensor]:
        """Writes the file. Returns this rank's distinct items, and how often each occurs."""
        numbering: Numbering[Item] = Numbering()
        counts = np.zeros(0, np.int64)
        numbered_sentences = (array("i", map(numbering.number, sentence)) for sentence in sentences)
        for batch in in_batches(filter(None, numbered_sentences), len, _ITEMS_AT_ONCE):
            ids = np.frombuffer(b"".join(batch), np.intc)
            lengths = array("i", map(len, batch))
            self._file.write(ids.tobytes() + lengths.tobytes())
            self._piece_sizes.append(_PieceSize(items=len(ids), sentences=len(batch)))
            if len(counts) < len(numbering):
                # With room to spare, so that this is seldom done.
                counts = np.concatenate([counts, np.zeros(len(numbering), np.int64)])
            np.add.at(counts, ids, 1)
        return numbering.values(), torch.from_numpy(counts[: len(numbering)])

    def _merge_ranks(self) -> None:
        """Replaces this rank's items and counts by those of all ranks, which every rank numbers alike."""
        numbering: Numbering[Item] = Numbering()
        ids_by_rank = []
        all_counts = []
        for items, counts in self.ranks.gather([self.items, self.counts.tolist()]):
            ids_by_rank.append(torch.from_numpy(numbering.number_all(_with_tuples(items))))
            all_counts += counts
        self.items = numbering.values()
        self.counts = torch.zeros(len(numbering), dtype=torch.int64)
        self.counts.index_add_(0, torch.cat(ids_by_rank), torch.tensor(all_counts, dtype=torch.int64))
        self._shared_ids = ids_by_rank[self.ranks.rank]


def _with_tuples(items: JsonValue) -> list[JsonValue]:
    """Items travel between ranks as JSON, which turns tuples into lists."""
    return [tuple(item) if isinstance(item, list) else item for item in items]
