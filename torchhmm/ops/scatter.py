"""Adding values up by where they fall."""

from torch import Tensor


def add_up(rows: Tensor, columns: Tensor, values: Tensor, height: int, width: int) -> Tensor:
    """[height, width]: the sum of the values that fall on each cell."""
    return values.new_zeros(height * width).scatter_add_(0, rows * width + columns, values).view(height, width)


def add_rows(rows: Tensor, values: Tensor, height: int) -> Tensor:
    """[height, ...]: the sum of the `values` [n, ...] that fall on each row."""
    return values.new_zeros(height, *values.shape[1:]).index_add_(0, rows.to(values.device), values)
