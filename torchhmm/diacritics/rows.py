"""Tables of weights whose rows are features: summed to score, and trained a few rows at a time."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.storage.model_file import ModelFile

_FIRST_SQUARES = 0.1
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


def sum_rows(table: Tensor, rows: np.ndarray) -> Tensor:
    """[n, D], from `table` [R, D] and `rows` [n, F]."""
    return embedding_bag(torch.from_numpy(np.ascontiguousarray(rows)).to(table.device), table, mode="sum")


class RowLearner:
    """AdaGrad with one rate for each row."""

    def __init__(self, table: Tensor, rate: float) -> None:
        self._table, self._rate, self._squares = table, rate, table.new_full((len(table),), _FIRST_SQUARES)

    def step(self, rows: np.ndarray, errors: Tensor) -> None:
        """`errors` [n, D] is the gradient of `sum_rows(table, rows)`."""
        uses = np.sort((rows.astype(np.int64) << 32 | np.arange(len(rows))[:, None]).ravel())
        uses = uses[uses.searchsorted(1 << 32) :]
        firsts = np.diff(uses >> 32, prepend=0).nonzero()[0]
        distinct, users, offsets = (
            torch.from_numpy(own).to(errors.device) for own in (uses[firsts] >> 32, uses & 0xFFFFFFFF, firsts)
        )
        # The forward product transposed, which is far quicker than embedding_bag's own gradient.
        gradient = embedding_bag(users, errors.contiguous(), offsets, mode="sum")
        squares = self._squares.index_select(0, distinct).add_(gradient.square().sum(1))
        self._squares.index_copy_(0, distinct, squares)
        moved = self._table.index_select(0, distinct).addcmul_(gradient, squares.rsqrt_()[:, None], value=-self._rate)
        self._table.index_copy_(0, distinct, moved)


def pack_table(name: str, table: Tensor) -> dict[str, np.ndarray]:
    """A byte for each weight."""
    step = table.abs().max().clamp(min=1e-12) / 127
    return {name: (table / step).round_().to("cpu", torch.int8).numpy(), f"{name}.step": step.view(1).cpu().numpy()}


def unpack_table(file: ModelFile, name: str, rows: int | None, width: int) -> Tensor:
    levels, step = file.array(name, np.int8, rows, width), float(file.array(f"{name}.step", np.float32, 1)[0])
    if len(levels) < 2 or not 0 < step < 1e3:
        raise ValueError(f"{name} is out of range")
    return torch.from_numpy(levels.astype(np.float32)).mul_(step)
