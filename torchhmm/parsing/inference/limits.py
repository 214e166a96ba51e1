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
from torchhmm.parsing.options import MAX_LENGTH

DEVICE_BATCH_SCALE = 8
"""A GPU is given this many times as much text at once as a CPU."""

_MEGABYTE = 1 << 20
_CPU_MB = 512
_UNKNOWN_DEVICE_MB = 2048
# The rest is for the steps' temporary tables, and for other programs.
_SHARE_OF_DEVICE = 0.25
# A sentence that would need more than this, and more than the whole budget, counts as too long.
_MOST_MB_FOR_ONE = 2048


class LimitOptions(TypedDict, total=False):
    """The keywords that a `Parser`'s methods share."""

    max_length: int
    """A sentence of more words is not tried."""
    memory: int | None
    """The megabytes that a batch may take; by default the device decides."""
    backend: Backend


@dataclass(frozen=True)
class Limits:
    max_length: int = MAX_LENGTH
    memory: int | None = None
    backend: Backend = "auto"

    def __post_init__(self) -> None:
        check_whole("max_length", self.max_length, 0, 10**6)
        if self.memory is not None:
            check_whole("memory", self.memory, 1, 10**9)

    @classmethod
    def of(cls, options: LimitOptions) -> "Limits":
        """Raises InputError for an unknown keyword or a bad value."""
        return changed(cls(), options)

    def is_too_long(self, model: ChartModel, words: Sequence[str]) -> bool:
        most_bytes = max(self.memory or 0, _MOST_MB_FOR_ONE) * _MEGABYTE
        return len(words) > self.max_length or model.bytes_for(len(words)) > most_bytes

    def batches(self, model: ChartModel, sentences: Sentences) -> Iterator[list[int]]:
        """Indices of the sentences that are neither empty nor too long, in groups of like length that fit the budget.

        A group lists its shortest sentences first, which fixes the order in which their expected counts are added.
        """
        budget = (self.memory or _default_megabytes(model.device)) * _MEGABYTE
        lengths = [0 if self.is_too_long(model, words) else len(words) for words in sentences]
        sizes = np.fromiter(map(model.bytes_for, lengths), np.int64)

        def mean_size(waiting: Tensor) -> int:
            """Of as many of the next sentences as fit. Charts are not padded, so each takes only what it needs."""
            totals = sizes[waiting.numpy()].cumsum()
            fitting = max(int(np.count_nonzero(totals <= budget)), 1)
            return math.ceil(totals[fitting - 1] / fitting)

        for group in group_by_length(torch.from_numpy(np.array(lengths, np.int64)), budget, mean_size):
            yield sorted(group.tolist(), key=lengths.__getitem__)


def _default_megabytes(device: torch.device) -> int:
    """From all of a GPU's memory and not from what is free, so that every run makes the same batches."""
    if device.type == "cuda":
        return int(_SHARE_OF_DEVICE * torch.cuda.get_device_properties(device).total_memory) // _MEGABYTE
    return _CPU_MB if device.type == "cpu" else _UNKNOWN_DEVICE_MB
