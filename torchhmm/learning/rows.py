"""Tables of weights whose rows are features: summed to score, and trained a few rows at a time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchhmm.storage.model_file import ModelFile

_FIRST_SQUARES = 0.1
# A GPU adds up a bag one item after another, and a third of all uses may be of row 0. So these go in small bags.
_BLANKS_PER_BAG = 64
_SPREAD = np.int64(0x5851F42D4C957F2D)


def hashed_rows(keys: np.ndarray, rows: int) -> np.ndarray:
    """A row from 1 for each int64 key. Row 0 is all zeros, and stands for no feature. Changes `keys`."""
    keys ^= keys >> 31
    keys *= _SPREAD
    bits = keys.view(np.uint64)
    bits >>= np.uint64(32)
    bits *= np.uint64(rows - 1)
    bits >>= np.uint64(32)
    return keys.astype(np.int32) + 1


def sum_rows(table: Tensor, rows: Tensor) -> Tensor:
    """[n, D], from `table` [R, D] and `rows` [n, F]."""
    return embedding_bag(rows, table, mode="sum")


class RowLearner:
    """AdaGrad with one rate for each row."""

    def __init__(self, table: Tensor, rate: float) -> None:
        self._table, self._rate, self._squares = table, rate, table.new_full((len(table),), _FIRST_SQUARES)
        self.state = {"table": self._table, "squares": self._squares}
        """What a step changes, in place."""

    def step(self, rows: Tensor, errors: Tensor) -> None:
        """`errors` [n, D] is the gradient of `sum_rows(table, rows)`."""
        bags = _bags_on_host(rows.numpy()) if rows.is_cpu else _bags_on_device(rows, len(self._table))
        # The forward product transposed, which is far quicker than embedding_bag's own gradient.
        gradient = embedding_bag(bags.users, errors.contiguous(), bags.starts, mode="sum")
        if not rows.is_cpu:
            # Every bag of row 0 then writes back what was there, so the order of the writes does not matter.
            gradient.masked_fill_(bags.rows[:, None] == 0, 0)
        squares = self._squares.index_select(0, bags.rows).add_(gradient.square().sum(1))
        self._squares.index_copy_(0, bags.rows, squares)
        moved = self._table.index_select(0, bags.rows).addcmul_(gradient, squares.rsqrt_()[:, None], value=-self._rate)
        self._table.index_copy_(0, bags.rows, moved)


class _Bags(NamedTuple):
    """The uses of a table's rows, grouped by row."""

    rows: Tensor
    """[U]: each bag's row of the table."""
    users: Tensor
    """[uses]: which of the n sums each use is in, bag after bag."""
    starts: Tensor
    """[U]: where each bag starts in `users`."""


def _bags_on_host(rows: np.ndarray) -> _Bags:
    """One bag for each row that is used, except row 0."""
    uses = np.sort((rows.astype(np.int64) << 32 | np.arange(len(rows))[:, None]).ravel())
    uses = uses[uses.searchsorted(1 << 32) :]
    starts = np.diff(uses >> 32, prepend=0).nonzero()[0]
    return _Bags(
        rows=torch.from_numpy(uses[starts] >> 32),
        users=torch.from_numpy(uses & 0xFFFFFFFF),
        starts=torch.from_numpy(starts),
    )


def _bags_on_device(rows: Tensor, table_height: int) -> _Bags:
    """As many bags as there could be, since counting them would be a wait. Spare ones are empty, and of row 0."""
    used_rows, order = rows.flatten().sort(stable=True)
    opens_bag = used_rows != pad(used_rows[:-1], (1, 0), value=-1)
    opens_bag[::_BLANKS_PER_BAG].logical_or_(used_rows[::_BLANKS_PER_BAG] == 0)
    most_bags = min(len(used_rows), table_height + math.ceil(len(used_rows) / _BLANKS_PER_BAG))
    bag_numbers = opens_bag.cumsum(0)
    starts = torch.searchsorted(bag_numbers, torch.arange(1, most_bags + 1, device=rows.device))
    return _Bags(
        rows=pad(used_rows, (0, 1)).index_select(0, starts).long(), users=order // rows.shape[1], starts=starts
    )


def pack_table(name: str, table: Tensor) -> dict[str, np.ndarray]:
    """A byte for each weight."""
    step = table.abs().max().clamp(min=1e-12) / 127
    return {name: (table / step).round_().to("cpu", torch.int8).numpy(), f"{name}.step": step.view(1).cpu().numpy()}


def unpack_table(file: ModelFile, name: str, rows: int | None, width: int) -> Tensor:
    levels, step = file.array(name, np.int8, rows, width), float(file.array(f"{name}.step", np.float32, 1)[0])
    if len(levels) < 2 or not 0 < step < 1e3:
        raise ValueError(f"{name} is out of range")
    return torch.from_numpy(levels.astype(np.float32)).mul_(step)
