"""Slices of many strings, cut and looked up without making a Python string of any."""

import secrets
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_SLOTS_PER_STRING = 3
_EMPTY = -1


class Pieces(NamedTuple):
    """n strings, each a range of one array of code points."""

    codes: ndarray
    """uint32, read-only"""
    starts: ndarray
    """[n] int64"""
    stops: ndarray
    """[n] int64"""

    @classmethod
    def of(cls, strings: Sequence[str]) -> "Pieces":
        sizes = np.fromiter(map(len, strings), np.int64, len(strings))
        stops = sizes.cumsum()
        codes = np.frombuffer("".join(strings).encode("utf-32-le", "surrogatepass"), "<u4")
        return cls(codes=codes, starts=stops - sizes, stops=stops)

    def first(self, size: int) -> "Pieces":
        """`string[:size]`"""
        return self._replace(stops=np.minimum(self.starts + size, self.stops))

    def last(self, size: int) -> "Pieces":
        """`string[-size:]`"""
        return self._replace(starts=np.maximum(self.stops - size, self.starts))

    def without_last(self, size: int) -> "Pieces":
        """`string[:-size]`"""
        return self._replace(stops=np.maximum(self.stops - size, self.starts))

    def take(self, index: ndarray) -> "Pieces":
        return self._replace(starts=self.starts[index], stops=self.stops[index])

    def strings(self) -> list[str]:
        text = self.codes.tobytes().decode("utf-32-le", "surrogatepass")
        return list(map(text.__getitem__, map(slice, self.starts.tolist(), self.stops.tolist())))


class PieceTable:
    """A hash table with linear probing. A hash only says where to look; the code points are then compared."""

    def __init__(self, keys: Pieces) -> None:
        self._keys = keys
        self._seed = np.uint64(secrets.randbits(64))  # so that no text can be made to collide
        self._slots = np.full(1 << (_SLOTS_PER_STRING * len(keys.starts)).bit_length(), _EMPTY, np.int32)
        self.firsts = _search(keys, self._slots, self._seed, keys, keys.first(0), True)
        """[n]: for each key, the first that equals it."""

    def find(self, heads: Pieces, tails: Pieces | None = None) -> ndarray:
        """[n]: the key that equals each head followed by its tail; -1 for none."""
        return _search(self._keys, self._slots, self._seed, heads, tails or heads.first(0), False)


class PieceNumbers:
    """The twin of a mapping from strings to numbers."""

    def __init__(self, numbers: Mapping[str, int]) -> None:
        self.mapping = numbers
        self._table = PieceTable(Pieces.of(list(numbers)))
        self._numbers = np.fromiter(numbers.values(), np.int64, len(numbers))

    def find(self, strings: Pieces) -> ndarray:
        """[n]: each string's place among the mapping's keys; -1 for none."""
        return self._table.find(strings)

    def numbers_at(self, places: ndarray, missing: int) -> ndarray:
        return np.append(self._numbers, missing)[places]

    def look_up(self, heads: Pieces, tails: Pieces | None, missing: int) -> ndarray:
        return self.numbers_at(self._table.find(heads, tails), missing)


@kernel
def _search(keys: Pieces, slots: ndarray, seed: np.uint64, heads: Pieces, tails: Pieces, inserts: bool) -> ndarray:
    """With `inserts`, the heads are the keys, and each that is not in the table is put there."""
    places = np.empty(len(heads.starts), np.int64)
    slot_mask = np.uint64(len(slots) - 1)
    for index in range(len(places)):
        head_size = heads.stops[index] - heads.starts[index]
        size = head_size + tails.stops[index] - tails.starts[index]
        slot = (_mixed(_mixed(seed, heads, index), tails, index) * _MULTIPLIER >> _HALF) & slot_mask
        while slots[slot] != _EMPTY:
            start = keys.starts[np.uint64(slots[slot])]
            has_size = keys.stops[np.uint64(slots[slot])] - start == size
            if (
                has_size
                and _is_at(keys.codes, start, heads, index)
                and _is_at(keys.codes, start + head_size, tails, index)
            ):
                break
            slot = (slot + np.uint64(1)) & slot_mask
        if inserts and slots[slot] == _EMPTY:
            slots[slot] = index
        places[index] = slots[slot]
    return places


@stage
def _mixed(state: np.uint64, pieces: Pieces, index: int) -> np.uint64:
    for place in range(pieces.starts[index], pieces.stops[index]):
        state = (state ^ np.uint64(pieces.codes[np.uint64(place)])) * _MULTIPLIER
        state ^= state >> _HALF
    return state


@stage
def _is_at(codes: ndarray, start: int, pieces: Pieces, index: int) -> bool:
    """Whether the piece stands at `start` in `codes`."""
    first = pieces.starts[index]
    differences = np.uint32(0)
    for offset in range(pieces.stops[index] - first):
        differences |= codes[np.uint64(start + offset)] ^ pieces.codes[np.uint64(first + offset)]
    return differences == 0
