"""Sentences kept as numbers in a temporary file, so that memory grows with the vocabulary and not with the text."""

import tempfile
import weakref
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhmm.nn.distributed import Ranks
from torchhmm.streaming.batches import in_batches

_ITEMS_AT_ONCE = 1 << 16
_BYTES_IN_MEMORY = 1 << 22


class Spool:
    """Reads this rank's non-empty sentences of strings, or of tuples of strings. The totals are those of all ranks."""

    def __init__(self, sentences: Iterable[Iterable[Any]], ranks: Ranks) -> None:
        self.ranks, self._file = ranks, tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._sizes: list[tuple[int, int]] = []
        numbers: defaultdict[Any, int] = defaultdict(count().__next__)
        counts = np.zeros(0, np.int64)
        numbered = (array("i", map(numbers.__getitem__, sentence)) for sentence in sentences)
        for batch in in_batches(filter(None, numbered), len, _ITEMS_AT_ONCE):
            ids = np.frombuffer(b"".join(batch), np.intc)
            self._file.write(ids.tobytes() + array("i", map(len, batch)).tobytes())
            self._sizes.append((len(ids), len(batch)))
            if len(counts) < len(numbers):
                counts = np.concatenate([counts, np.zeros(len(numbers), np.int64)])
            np.add.at(counts, ids, 1)

        self.items: list[Any] = list(numbers)
        """The distinct ones, which occur `counts` times."""
        self.counts, self._shared_numbers = torch.from_numpy(counts[: len(numbers)]), torch.arange(len(numbers))
        self.sentences: int = sum(ranks.gather(sum(size for _, size in self._sizes)))
        if ranks.size > 1:
            self._merge(ranks.gather([self.items, self.counts.tolist()]))

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """This rank's text in pieces: [n] indices into `items`, and the sentences' lengths, both int64."""
        self._file.seek(0)
        for items, sentences in self._sizes:
            stored = np.frombuffer(self._file.read((items + sentences) * np.intc().itemsize), np.intc)
            ids, lengths = torch.from_numpy(stored.astype(np.int64)).split_with_sizes([items, sentences])
            yield self._shared_numbers[ids], lengths

    def _merge(self, gathered: list[Any]) -> None:
        numbers: defaultdict[Any, int] = defaultdict(count().__next__)
        ids = [
            torch.tensor(
                [numbers[tuple(item) if isinstance(item, list) else item] for item in items], dtype=torch.int64
            )
            for items, _ in gathered
        ]
        counts = torch.tensor([number for _, own in gathered for number in own], dtype=torch.int64)
        self.items, self._shared_numbers = list(numbers), ids[self.ranks.rank]
        self.counts = torch.zeros(len(numbers), dtype=torch.int64).index_add_(0, torch.cat(ids), counts)
