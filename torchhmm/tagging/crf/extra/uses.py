"""The features that each word has, where some words have more than others."""

from array import array
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.learning.batching import PaddedGroup
from torchhmm.ops.transfer import send
from torchhmm.tagging.crf.extra.function import WordFeatures


class Uses(NamedTuple):
    """N words make M uses of features, word after word."""

    rows: Tensor
    """[M] int32: the feature's row of weights."""
    values: Tensor
    """[M] float32: what that row is multiplied by."""
    sizes: Tensor
    """[N] int64: how many uses each word makes."""
    starts: Tensor
    """[N] int64: where they start."""

    @classmethod
    def of(cls, words: Iterable[WordFeatures], row_of: Callable[[str], int | None]) -> "Uses":
        """Leaves out the features that have no row."""
        rows = array("i")
        values = array("f")
        sizes = array("q")
        for features in words:
            start = len(rows)
            for name, value in features:
                row = row_of(name)
                if row is not None:
                    rows.append(row)
                    values.append(value)
            sizes.append(len(rows) - start)
        return cls.of_sizes(*(torch.from_numpy(np.array(numbers)) for numbers in (rows, values, sizes)))

    @classmethod
    def of_sizes(cls, rows: Tensor, values: Tensor, sizes: Tensor) -> "Uses":
        return cls(rows=rows, values=values, sizes=sizes, starts=sizes.cumsum(0) - sizes)

    def to(self, device: torch.device) -> "Uses":
        return Uses._make(send(tensor, device) for tensor in self)

    def users(self) -> Tensor:
        """[M]: the word that makes each use."""
        return torch.repeat_interleave(self.sizes, output_size=len(self.rows))

    def in_group(self, group: PaddedGroup) -> "Uses":
        """The uses of the group's B × T positions. Padding makes none."""
        words = group.positions.flatten()
        sizes = self.sizes.index_select(0, words) * group.mask.flatten()
        starts = sizes.cumsum(0) - sizes
        shifts = torch.repeat_interleave(self.starts.index_select(0, words) - starts, sizes)
        places = shifts + torch.arange(len(shifts), device=shifts.device)
        return Uses(
            rows=self.rows.index_select(0, places),
            values=self.values.index_select(0, places),
            sizes=sizes,
            starts=starts,
        )

    def scores(self, table: Tensor) -> Tensor:
        """[N, K], from the [rows, K] weights."""
        return embedding_bag(self.rows, table, self.starts.int(), mode="sum", per_sample_weights=self.values)
