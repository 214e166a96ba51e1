"""Tables of counts that are mostly zeros, such as how often each word has each tag."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.nn.distributed import Ranks
from torchhmm.ops.segments import expand
from torchhmm.storage.model_file import ModelFile

_LEAST_COUNT = 1e-30
_MOST_COUNT = 1e30


class SparseCounts(NamedTuple):
    """The n non-zero cells of a table with `width` columns, on the CPU. The table's height is not stored."""

    cells: Tensor
    """[n] int64, rising: row * width + column."""
    values: Tensor
    """[n] float64: each cell's count, which may be a fraction."""
    width: int

    @classmethod
    def tally(cls, rows: Tensor, columns: Tensor, width: int) -> "SparseCounts":
        """Counts how often each pair occurs in `rows` [N] and `columns` [N]."""
        cells, counts = np.unique((rows * width + columns).numpy(), return_counts=True)
        return cls(cells=torch.from_numpy(cells), values=torch.from_numpy(counts).double(), width=width)

    @classmethod
    def empty(cls, width: int) -> "SparseCounts":
        return cls(cells=torch.empty(0, dtype=torch.int64), values=torch.empty(0, dtype=torch.float64), width=width)

    @classmethod
    def from_file(cls, file: ModelFile, name: str, height: int, width: int) -> "SparseCounts":
        """Reads and checks what `arrays` stored."""
        cells = file.array(f"{name}.cells", np.int64, None)
        counts = file.array(f"{name}.counts", np.float64, len(cells))
        cells_rise = (cells[1:] > cells[:-1]).all()
        cells_fit = ((cells >= 0) & (cells < height * width)).all()
        counts_fit = ((counts > _LEAST_COUNT) & (counts < _MOST_COUNT)).all()
        if not (cells_rise and cells_fit and counts_fit):
            raise ValueError(f"{name} is out of range")
        return cls(cells=torch.tensor(cells), values=torch.tensor(counts), width=width)

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return {f"{name}.cells": self.cells.numpy(), f"{name}.counts": self.values.numpy()}

    @property
    def rows(self) -> Tensor:
        """[n]: each cell's row."""
        return self.cells // self.width

    @property
    def columns(self) -> Tensor:
        """[n]: each cell's column."""
        return self.cells % self.width

    def row_totals(self, height: int) -> Tensor:
        """[height]: the sum of each row."""
        return self.values.new_zeros(height).index_add_(0, self.rows, self.values)

    def first_rows(self, height: int) -> "SparseCounts":
        """The table cut down to its first `height` rows."""
        is_kept = self.cells < height * self.width
        return SparseCounts(cells=self.cells[is_kept], values=self.values[is_kept], width=self.width)

    def plus(self, rows: Tensor, columns: Tensor, values: Tensor) -> "SparseCounts":
        """The table with `values` [N] added at `rows` [N] and `columns` [N], which may repeat."""
        return self.merged(SparseCounts(cells=rows * self.width + columns, values=values, width=self.width))

    def merged(self, *others: "SparseCounts") -> "SparseCounts":
        """The sum of this table and the others."""
        tables = (self, *others)
        cells, inverse = torch.cat([table.cells for table in tables]).unique(return_inverse=True)
        counts = torch.cat([table.values for table in tables])
        totals = counts.new_zeros(len(cells)).index_add_(0, inverse, counts)
        return SparseCounts(cells=cells, values=totals, width=self.width)

    def over(self, ranks: Ranks) -> "SparseCounts":
        """The sum of all ranks' tables."""
        gathered = zip(ranks.gather_rows(self.cells), ranks.gather_rows(self.values), strict=True)
        tables = [SparseCounts(cells=cells, values=counts, width=self.width) for cells, counts in gathered]
        return SparseCounts.empty(self.width).merged(*tables)

    def select(self, rows: Tensor) -> "SparseCounts":
        """The table of just `rows` [N], in that order. A row that does not exist, such as -1, is all zeros."""
        firsts = torch.searchsorted(self.cells, rows * self.width)
        sizes = torch.searchsorted(self.cells, (rows + 1) * self.width) - firsts
        new_rows, entries = expand(sizes, firsts, int(sizes.sum()))
        cells = new_rows * self.width + self.cells[entries] % self.width
        return SparseCounts(cells=cells, values=self.values[entries], width=self.width)

    def dense(self, rows: Tensor) -> Tensor:
        """[len(rows), width]: those rows in full. A row that does not exist, such as -1, is all zeros."""
        selected = self.select(rows)
        return self.values.new_zeros(len(rows), self.width).put_(selected.cells, selected.values)
