"""Sums of values that are scattered to the cells or the rows of a table."""

from torch import Tensor


def add_up(rows: Tensor, columns: Tensor, values: Tensor, height: int, width: int) -> Tensor:
    """[height, width]: the sum of the values that fall on each cell."""
    cells = rows * width + columns
    totals = values.new_zeros(height * width)
    return totals.scatter_add_(0, cells, values).view(height, width)


def add_rows(rows: Tensor, values: Tensor, height: int) -> Tensor:
    """[height, ...]: the sum of the `values` [n, ...] that fall on each row."""
    totals = values.new_zeros(height, *values.shape[1:])
    return totals.index_add_(0, rows.to(values.device), values)
