"""Sums of values that are scattered to the cells or the rows of a table."""

import torch
from torch import Tensor

from torchhmm.ops.segments import order_free_sum


def add_up(rows: Tensor, columns: Tensor, values: Tensor, height: int, width: int) -> Tensor:
    """[height, width]: the sum of the values that fall on each cell."""
    cells = rows * width + columns
    totals = values.new_zeros(height * width)
    return totals.scatter_add_(0, cells, values).view(height, width)


def add_rows(rows: Tensor, values: Tensor, height: int) -> Tensor:
    """[height, ...]: the sum of the `values` [n, ...] that fall on each row."""
    totals = values.new_zeros(height, *values.shape[1:])
    return totals.index_add_(0, rows.to(values.device), values)


def add_to_rows(totals: Tensor, rows: Tensor, values: Tensor, *, order_free: bool) -> None:
    """Adds `values` [n, ...] to `totals[rows]`.

    With `order_free`, a GPU rounds alike in every run, and no value may be negative.
    """
    if totals.is_cpu or not order_free:
        totals.index_add_(0, rows, values)
        return
    # The values are first summed in a table of n rows, so that the work does not grow with `totals`.
    # Values that go to the same row of `totals` get the same place in that table.
    places = torch.searchsorted(rows.sort().values, rows)
    width = totals[0].numel()
    cells = (places[:, None] * width + torch.arange(width, device=rows.device)).flatten()
    sums = order_free_sum(values.flatten(), cells, len(cells))
    totals[rows] += sums[cells].view(values.shape)
