"""Tables of counts that are mostly zeros."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.nn.distributed import Ranks
from torchhmm.ops.lattice import expand
from torchhmm.ops.scatter import add_up
from torchhmm.storage.model_file import ModelFile


class SparseCounts(NamedTuple):
    """The non-zero cells of a table with `width` columns."""

    cells: Tensor
    """[n] int64, rising: row * width + column."""
    values: Tensor
    """[n] float64"""
    width: int

    @classmethod
    def tally(cls, rows: Tensor, columns: Tensor, width: int) -> "SparseCounts":
        cells, values = np.unique((rows * width + columns).numpy(), return_counts=True)
        return cls(torch.from_numpy(cells), torch.from_numpy(values).double(), width)

    @classmethod
    def empty(cls, width: int) -> "SparseCounts":
        return cls(torch.empty(0, dtype=torch.int64), torch.empty(0, dtype=torch.float64), width)

    @classmethod
    def from_file(cls, file: ModelFile, name: str, height: int, width: int) -> "SparseCounts":
        cells = file.array(f"{name}.cells", np.int64, None)
        values = file.array(f"{name}.counts", np.float64, len(cells))
        in_order = (cells[1:] > cells[:-1]).all() and ((cells >= 0) & (cells < height * width)).all()
        if not in_order or not ((values > 1e-30) & (values < 1e30)).all():
            raise ValueError(f"{name} is out of range")
        return cls(torch.tensor(cells), torch.tensor(values), width)

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return {f"{name}.cells": self.cells.numpy(), f"{name}.counts": self.values.numpy()}

    @property
    def rows(self) -> Tensor:
        return self.cells // self.width

    @property
    def columns(self) -> Tensor:
        return self.cells % self.width

    def row_totals(self, height: int) -> Tensor:
        """[height]"""
        return self.values.new_zeros(height).index_add_(0, self.rows, self.values)

    def first_rows(self, height: int) -> "SparseCounts":
        kept = self.cells < height * self.width
        return SparseCounts(self.cells[kept], self.values[kept], self.width)

    def plus(self, rows: Tensor, columns: Tensor, values: Tensor) -> "SparseCounts":
        return self.merged(SparseCounts(rows * self.width + columns, values, self.width))

    def merged(self, *others: "SparseCounts") -> "SparseCounts":
        cells, inverse = torch.cat([own.cells for own in (self, *others)]).unique(return_inverse=True)
        values = torch.cat([own.values for own in (self, *others)])
        return SparseCounts(cells, values.new_zeros(len(cells)).index_add_(0, inverse, values), self.width)

    def over(self, ranks: Ranks) -> "SparseCounts":
        """The sum of all ranks' tables."""
        gathered = zip(ranks.gather_rows(self.cells), ranks.gather_rows(self.values), strict=True)
        return SparseCounts.empty(self.width).merged(*(SparseCounts(*own, self.width) for own in gathered))

    def dense(self, rows: Tensor) -> Tensor:
        """[len(rows), width]; a row that does not exist, such as -1, is all zeros."""
        firsts = torch.searchsorted(self.cells, rows * self.width)
        sizes = torch.searchsorted(self.cells, (rows + 1) * self.width) - firsts
        owners, entries = expand(sizes, firsts, int(sizes.sum()))
        return add_up(owners, self.cells[entries] % self.width, self.values[entries], len(rows), self.width)
