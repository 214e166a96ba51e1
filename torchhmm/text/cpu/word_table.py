"""Fused twin of `numbering.WordNumbers`.

A dict look-up chases pointers for every token. Joining a batch into one buffer and hashing that in a
kernel is about three times as fast, and word look-up is the largest part of tagging.
"""

import secrets
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy import ndarray

from torchhmm.ops.kernels.cpu import inline, kernel
from torchhmm.ops.kernels.vectors import first_lane
from torchhmm.text.numbering import join_words

# Words are UTF-8, each followed by a NUL. A NUL inside a word is written as a byte that UTF-8 never uses.
_INNER_NUL = b"\xff"
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_ONES = np.uint64(0x0101010101010101)
# The kernel reads eight bytes at a time, so it may read this far past the last word.
_PADDING = b"\0" * 8
_FULL, _MISCOUNTED = -1, -2


class FusedWordNumbers:
    def __init__(self) -> None:
        self._seed = np.uint64(secrets.randbits(64))  # so that no text can be made to collide
        self._slots = np.zeros((1 << 12, 2), np.uint64)
        """A word's first eight bytes; and its size and its number plus one, 32 bits each."""
        self._pool = np.empty(1 << 14, np.uint8)
        """The words so far, in order."""
        self._starts = np.zeros(len(self._slots), np.int64)
        self._words = 0

    def __call__(self, sentences: Sequence[Sequence[str]] | ndarray, lengths: ndarray) -> tuple[ndarray, list[str]]:
        """An array is what `pack` returns."""
        numbers, before = np.empty(lengths.sum(), np.int32), self._words
        if len(numbers) == 0:
            return numbers, []
        if isinstance(sentences, ndarray):
            self._look_up(sentences, numbers)
        else:
            self._look_up_strings(sentences, lengths, numbers)
        new = self._pool[self._starts[before] : self._starts[self._words]].tobytes().split(b"\0")[:-1]
        return numbers, [word.replace(_INNER_NUL, b"\0").decode("utf-8", "surrogatepass") for word in new]

    def _look_up_strings(self, sentences: Sequence[Sequence[str]], lengths: ndarray, numbers: ndarray) -> None:
        text = join_words(sentences, lengths, _PADDING)
        if text is None or not self._look_up(text, numbers):  # some word holds a lone surrogate or a NUL
            encoded = (word.encode("utf-8", "surrogatepass") for words in sentences for word in words)
            text = b"\0".join([*(word.replace(b"\0", _INNER_NUL) for word in encoded), _PADDING])
            if not self._look_up(text, numbers):
                raise ValueError("a sentence's length is not its number of words")

    def _look_up(self, text: bytes | ndarray, numbers: ndarray) -> bool:
        """False if the text does not hold exactly that many words."""
        used = self._starts[self._words]
        if used + len(text) > len(self._pool):
            self._pool = np.concatenate([self._pool[:used], np.empty(used + 2 * len(text), np.uint8)])
        while (words := self._insert(text, numbers, self._words)) == _FULL:
            self._slots = np.zeros((4 * len(self._slots), 2), np.uint64)
            self._starts = np.zeros(len(self._slots), np.int64)
            self._insert(self._pool[:used].tobytes() + _PADDING, np.empty(self._words, np.int32), 0)
        if words != _MISCOUNTED:
            self._words = words
        return words != _MISCOUNTED

    def _insert(self, text: bytes | ndarray, numbers: ndarray, words: int) -> int:
        # Read-only either way, so that the kernel is compiled once.
        view = np.frombuffer(memoryview(text).toreadonly(), np.uint8)  # type: ignore[arg-type]
        return _number_words(view, numbers, self._slots, self._pool, self._starts, words, self._seed)


@kernel
def pack(data: ndarray, spans: ndarray) -> ndarray:
    """The words that `spans` [N, 2] cut from `data`, which holds no NUL."""
    size = len(spans) + len(_PADDING)
    for word in range(len(spans)):
        size += spans[word, 1] - spans[word, 0]
    packed, place = np.zeros(size, np.uint8), 0
    for word in range(len(spans)):
        place = copy_bytes(data, spans[word, 0], spans[word, 1], packed, place) + 1
    return packed


@inline
def copy_bytes(source: ndarray, start: int, stop: int, target: ndarray, place: int) -> int:
    """Returns the place after them. Unsigned indices need no test for wrapping round."""
    for index in range(stop - start):
        target[np.uint64(place + index)] = source[np.uint64(start + index)]
    return place + stop - start


@intrinsic
def _eight_bytes(_: Any, array: Any, index: Any) -> Any:
    """The little-endian number at any byte offset."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        value = builder.load(builder.bitcast(byte, context.get_value_type(types.uint64).as_pointer()), align=1)
        return value if sys.byteorder == "little" else builder.bswap(value)

    return types.uint64(array, types.int64), generate


@inline
def _piece(text: ndarray, index: int) -> tuple[np.uint64, int]:
    """Up to eight bytes, stopping at a NUL; and how many they are."""
    value = _eight_bytes(text, index)
    nuls = (value - _ONES) & ~value & _ONES << np.uint64(7)
    below_first_nul = (nuls ^ nuls - np.uint64(1)) >> np.uint64(8 if nuls else 0)
    return value & below_first_nul, first_lane(np.int64(nuls)) >> 3


@kernel
def _number_words(
    text: ndarray, numbers: ndarray, slots: ndarray, pool: ndarray, starts: ndarray, words: int, seed: np.uint64
) -> int:
    """Fills `numbers`, adding new words to the table, and returns how many words it then holds."""
    separators = 0
    for index in range(len(text)):
        separators += text[index] == 0
    if separators != len(numbers) + len(_PADDING):
        return _MISCOUNTED
    half, last_slot = np.uint64(32), np.uint64(len(slots) - 1)
    start = 0
    for token in range(len(numbers)):
        head, size = _piece(text, start)
        mixed, taken = (seed ^ head) * _MULTIPLIER, size
        while taken == 8:
            more, taken = _piece(text, start + size)
            mixed, size = (mixed ^ mixed >> half ^ more) * _MULTIPLIER, size + taken
        slot = ((mixed ^ mixed >> half) * _MULTIPLIER) >> half & last_slot
        while slots[slot, 1]:
            if slots[slot, 0] == head and slots[slot, 1] >> half == np.uint64(size):
                same = True
                for index in range(8, size, 8):
                    same &= (
                        _piece(pool, starts[np.uint32(slots[slot, 1]) - 1] + index)[0] == _piece(text, start + index)[0]
                    )
                if same:
                    break
            slot = slot + np.uint64(1) & last_slot
        if not slots[slot, 1]:
            if 2 * words >= len(slots):
                return _FULL
            for index in range(size + 1):
                pool[starts[words] + index] = text[start + index]
            starts[words + 1] = starts[words] + size + 1
            words += 1
            slots[slot, 0], slots[slot, 1] = head, np.uint64(size) << half | np.uint64(words)
        numbers[token] = np.uint32(slots[slot, 1]) - 1
        start += size + 1
    return words
