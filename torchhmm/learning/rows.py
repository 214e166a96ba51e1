"""A table with a row of weights for each feature: finding a feature's row, summing rows, and storing the table.

Row 0 is all zeros, and stands for no feature. `row_gradients` and `adagrad` train such a table.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.storage.model_file import ModelFile

_HASH_MULTIPLIER = np.int64(0x5851F42D4C957F2D)
_TOP_LEVEL = 127
_MAX_STEP = 1e3


def hashed_rows(keys: np.ndarray, height: int) -> np.ndarray:
    """For each int64 key, an int32 row from 1 to `height` - 1. Overwrites `keys`. Saved models depend on the rows."""
    keys ^= keys >> 31
    keys *= _HASH_MULTIPLIER
    # The top 32 bits, read as a fraction, are scaled to the table's height. That is quicker than a remainder.
    bits = keys.view(np.uint64)
    bits >>= np.uint64(32)
    bits *= np.uint64(height - 1)
    bits >>= np.uint64(32)
    return keys.astype(np.int32) + 1


def sum_rows(table: Tensor, rows: Tensor) -> Tensor:
    """[n, D]: the sum of each of n examples' F rows, from `table` [R, D] and `rows` [n, F]."""
    return embedding_bag(rows, table, mode="sum")


def pack_table(name: str, table: Tensor) -> dict[str, np.ndarray]:
    """The arrays that store a table with a byte for each weight, as a whole multiple of one step."""
    step = table.abs().max().clamp(min=1e-12) / _TOP_LEVEL
    levels = (table / step).round_().to("cpu", torch.int8)
    return {name: levels.numpy(), f"{name}.step": step.view(1).cpu().numpy()}


def unpack_table(file: ModelFile, name: str, rows: int | None, width: int) -> Tensor:
    """[rows, width] float32: what `pack_table` stored. If `rows` is None, the table may have any height."""
    levels = file.array(name, np.int8, rows, width)
    step = float(file.array(f"{name}.step", np.float32, 1)[0])
    if len(levels) < 2 or not 0 < step < _MAX_STEP:
        raise ValueError(f"{name} is out of range")
    return torch.from_numpy(levels.astype(np.float32)).mul_(step)
