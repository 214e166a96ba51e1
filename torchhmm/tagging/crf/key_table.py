"""Fused twin of the bisection in `features.RowFinder`: a hash table from keys to rows, with linear probing."""

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_SLOTS_PER_KEY = 3
# A slot's two columns. Row 0 stands for no feature, so it marks an empty slot.
_KEY, _ROW = range(2)


class KeyTable:
    def __init__(self, keys: ndarray, first_row: int) -> None:
        """The distinct int64 `keys` have consecutive rows."""
        self._slots = np.zeros((1 << (_SLOTS_PER_KEY * len(keys)).bit_length(), 2), np.int64)
        _insert(self._slots, keys, first_row)

    def __call__(self, keys: ndarray) -> ndarray:
        """int32 rows in the shape of `keys`; 0 for a key that is no feature."""
        return _find(self._slots, keys.ravel()).reshape(keys.shape)


@stage
def _slot_of(slots: ndarray, key: int) -> np.uint64:
    """The slot that holds the key, or else the empty one where it belongs."""
    slot_mask = np.uint64(len(slots) - 1)
    slot = (np.uint64(key) * _MULTIPLIER >> _HALF) & slot_mask
    while slots[slot, _ROW] and slots[slot, _KEY] != key:
        slot = (slot + np.uint64(1)) & slot_mask
    return slot


@kernel
def _insert(slots: ndarray, keys: ndarray, first_row: int) -> None:
    for index in range(len(keys)):
        slot = _slot_of(slots, keys[index])
        slots[slot, _KEY] = keys[index]
        slots[slot, _ROW] = first_row + index


@kernel
def _find(slots: ndarray, keys: ndarray) -> ndarray:
    rows = np.empty(len(keys), np.int32)
    for index in range(len(keys)):
        rows[index] = slots[_slot_of(slots, keys[index]), _ROW]
    return rows
