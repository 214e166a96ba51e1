"""Makes a CRF's file small. Training rounds the weights, and format version 3 stores them without further loss."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchhmm.storage.compression import compress, expand
from torchhmm.storage.model_file import ModelFile

FORMAT_VERSION = 3
_MAX_STEP = 1 / 64
# After little training all the weights are light. The step is then finer, so that the heaviest has this many.
_LEAST_STEPS = 32


def rounded(table: Tensor) -> Tensor:
    """The weights as whole multiples of one step, so that most are zero and the rest have few distinct values."""
    heaviest = float(table.abs().max())
    if not 0 < heaviest < math.inf:
        return table
    # Multiples of a power of two are exact in float16.
    step = min(2.0 ** math.floor(math.log2(heaviest / _LEAST_STEPS)), _MAX_STEP)
    return (table.float() / step).round_().mul_(step).to(table.dtype)


def compacted(file: ModelFile) -> ModelFile:
    """The file with only the weights that are not zero, the gaps between keys in place of keys, and all compressed."""
    arrays = dict(file.arrays)
    table = arrays.pop("features")
    is_set = table != 0
    # Huffman codes suit the weights' high bytes and low bytes better apart than mixed.
    weight_bytes = table[is_set].astype("<f2").view(np.int8).reshape(-1, 2)
    arrays["features.is_set"] = np.packbits(is_set, axis=None).view(np.int8)
    arrays["features.low_bytes"] = weight_bytes[:, 0]
    arrays["features.high_bytes"] = weight_bytes[:, 1]
    for name in _key_names(file):
        arrays[name] = np.diff(arrays[name], prepend=0)
    return compress(replace(file, arrays=arrays))


def expanded(file: ModelFile) -> ModelFile:
    """Undoes `compacted`, except for the table of weights, which `read_table` reads once its height is known."""
    file = expand(file)
    keys = {name: file.array(name, np.int64, None).cumsum() for name in _key_names(file)}
    return replace(file, arrays=file.arrays | keys)


def read_table(file: ModelFile, height: int, width: int) -> np.ndarray:
    """[height, width] float16, from an expanded file."""
    cells = height * width
    bits = file.array("features.is_set", np.int8, (cells + 7) // 8)
    is_set = np.unpackbits(bits.view(np.uint8), count=cells).view(bool)
    count = int(np.count_nonzero(is_set))
    low_bytes = file.array("features.low_bytes", np.int8, count)
    high_bytes = file.array("features.high_bytes", np.int8, count)
    table = np.zeros(cells, np.float16)
    table[is_set] = np.stack([low_bytes, high_bytes], axis=1).view("<f2").ravel()
    return table.reshape(height, width)


def _key_names(file: ModelFile) -> list[str]:
    return [name for name in file.arrays if name.startswith("keys.")]
