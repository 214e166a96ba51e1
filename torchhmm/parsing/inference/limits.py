"""Which sentences get a chart, and in what batches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.batching import group_by_length
from torchhmm.learning.options import changed, check_whole
from torchhmm.ops.backend import Backend
from torchhmm.parsing.inference.chart_model import ChartModel, Sentences
from torchhmm.parsing.options import MAX_LENGTH, MEMORY_MB

_MEGABYTE = 1 << 20
# A sentence that would need more than this, and more than the whole budget, counts as too long.
_MOST_MB_FOR_ONE = 2048


class LimitOptions(TypedDict, total=False):
    """The keywords that a `Parser`'s methods share."""

    max_length: int
    """A sentence of more words is not tried."""
    memory: int
    """The megabytes that a batch may take."""
    backend: Backend


@dataclass(frozen=True)
class Limits:
    max_length: int = MAX_LENGTH
    memory: int = MEMORY_MB
    backend: Backend = "auto"

    def __post_init__(self) -> None:
        check_whole("max_length", self.max_length, 0, 10**6)
        check_whole("memory", self.memory, 1, 10**9)

    @classmethod
    def of(cls, options: LimitOptions) -> "Limits":
        """Raises InputError for an unknown keyword or a bad value."""
        return changed(cls(), options)

    def is_too_long(self, model: ChartModel, words: Sequence[str]) -> bool:
        most_bytes = max(self.memory, _MOST_MB_FOR_ONE) * _MEGABYTE
        return len(words) > self.max_length or model.bytes_for(len(words)) > most_bytes

    def batches(self, model: ChartModel, sentences: Sentences) -> Iterator[list[int]]:
        """Indices of the sentences that are neither empty nor too long, in groups of like length that fit the budget.

        A group lists its shortest sentences first, which fixes the order in which their expected counts are added.
        """
        budget = self.memory * _MEGABYTE
        lengths = [0 if self.is_too_long(model, words) else len(words) for words in sentences]
        sizes = np.fromiter(map(model.bytes_for, lengths), np.int64)

        def mean_size(waiting: Tensor) -> int:
            """Of as many of the next sentences as fit. Charts are not padded, so each takes only what it needs."""
            totals = sizes[waiting.numpy()].cumsum()
            fitting = max(int(np.count_nonzero(totals <= budget)), 1)
            return math.ceil(totals[fitting - 1] / fitting)

        for group in group_by_length(torch.from_numpy(np.array(lengths, np.int64)), budget, mean_size):
            yield sorted(group.tolist(), key=lengths.__getitem__)
