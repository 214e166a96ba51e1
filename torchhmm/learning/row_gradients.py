"""The gradient of sums of a table's rows, for only the rows that were used.

`embedding_bag` sums, for each example, the rows of its features. The gradient is the same product transposed: it sums,
for each row, the errors of the examples that use it. A second `embedding_bag` does that far more quickly than the
first one's own backward pass. Row 0 stands for no feature, and never gets a gradient.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

# A GPU adds up a bag one item after another, and a third of all uses may be of row 0. So these go in small bags.
_BLANKS_PER_BAG = 64


class Bags(NamedTuple):
    """M uses of a table's rows, grouped by row into U bags."""

    rows: Tensor
    """[U] int64, rising: each bag's row of the table."""
    users: Tensor
    """[M]: the example that makes each use, bag after bag."""
    starts: Tensor
    """[U]: where each bag starts in `users`."""


class RowGradient(NamedTuple):
    """The gradient of a table, which is zero outside the rows that it lists."""

    rows: Tensor
    """[U] int64. Only row 0 may be listed more than once."""
    values: Tensor
    """[U, D]"""


def group_uses(rows: np.ndarray, users: np.ndarray) -> Bags:
    """One bag for each row that is used, except row 0, with its users rising.

    `rows` and `users` say which row and which example each use is of. They broadcast, and are below 2**31.
    """
    # Sorting one packed number for each use is quicker than an argsort.
    uses = np.sort((rows.astype(np.int64) << 32 | users).ravel())
    first_after_row_0 = uses.searchsorted(1 << 32)
    uses = uses[first_after_row_0:]
    starts = np.diff(uses >> 32, prepend=0).nonzero()[0]
    return Bags(
        rows=torch.from_numpy(uses[starts] >> 32),
        users=torch.from_numpy(uses & 0xFFFFFFFF),
        starts=torch.from_numpy(starts),
    )


def gradient_of_bags(bags: Bags, errors: Tensor, scales: Tensor | None = None) -> RowGradient:
    """The table's gradient, from `errors` [n, D], which is the gradient of the examples' sums.

    `scales` [M], in the order of `bags.users`, are the factors by which the sums multiplied their rows.
    """
    values = embedding_bag(bags.users, errors, bags.starts, mode="sum", per_sample_weights=scales)
    return RowGradient(rows=bags.rows, values=values)


def gradient_of_sums(table: Tensor, rows: Tensor, errors: Tensor) -> RowGradient:
    """The table's gradient, from `errors` [n, D], which is the gradient of `sum_rows(table, rows)`."""
    if rows.is_cpu:
        bags = group_uses(rows.numpy(), np.arange(len(rows))[:, None])
        return gradient_of_bags(bags, errors.contiguous())
    gradient = gradient_of_bags(_group_on_device(rows, len(table)), errors.contiguous())
    # In a step, every bag of row 0 then writes back what was there, so the order of the writes does not matter.
    gradient.values.masked_fill_(gradient.rows[:, None] == 0, 0)
    return gradient


def _group_on_device(rows: Tensor, table_height: int) -> Bags:
    """Groups the uses in `rows` [n, F] into as many bags as there could be, since counting them would be a wait.

    Row 0 has many bags here: small ones for its uses come first, and the spare ones, which are empty, come last.
    """
    used_rows, order = rows.flatten().sort(stable=True)
    opens_bag = used_rows != pad(used_rows[:-1], (1, 0), value=-1)
    opens_bag[::_BLANKS_PER_BAG].logical_or_(used_rows[::_BLANKS_PER_BAG] == 0)
    most_bags = min(len(used_rows), table_height + math.ceil(len(used_rows) / _BLANKS_PER_BAG))
    bag_numbers = opens_bag.cumsum(0)
    starts = torch.searchsorted(bag_numbers, torch.arange(1, most_bags + 1, device=rows.device))
    bag_rows = pad(used_rows, (0, 1)).index_select(0, starts).long()
    return Bags(rows=bag_rows, users=order // rows.shape[1], starts=starts)
