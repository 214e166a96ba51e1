"""Fused twin of `numbering.WordNumbers`.

A dict look-up chases pointers for every token. Joining a batch into one buffer and hashing that in a
kernel is about three times as fast, and word look-up is the largest part of tagging.

Such a buffer is called packed. It holds the words in UTF-8, each followed by a NUL, and then `_PADDING`.
"""

import secrets
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage
from torchhmm.ops.kernels.vectors import first_lane
from torchhmm.text.cpu.byte_arrays import copy_bytes, eight_bytes
from torchhmm.text.numbering import join_words

# A NUL inside a word is written as a byte that UTF-8 never uses.
_INNER_NUL = b"\xff"
# The kernel reads a piece of eight bytes at a time, so it may read this far past the last word.
_PIECE_BYTES = 8
_PADDING = b"\0" * _PIECE_BYTES

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_LOW_BITS = np.uint64(0x0101010101010101)
_HIGH_BITS = np.uint64(0x8080808080808080)
_HALF = np.uint64(32)

# A slot of the hash table is two uint64s. The head is a word's first piece. The entry has the word's size in its high
# half and its number plus one in its low half, so it is 0 only in an empty slot.
_HEAD, _ENTRY = range(2)
_FIRST_SLOTS = 1 << 12
_SLOT_GROWTH = 4
_FIRST_POOL_BYTES = 1 << 14

# What the kernel returns in place of a count.
_FULL = -1
_MISCOUNTED = -2


class FusedWordNumbers:
    """Numbers the words of batch after batch, in a hash table with linear probing."""

    def __init__(self) -> None:
        self._seed = np.uint64(secrets.randbits(64))  # so that no text can be made to collide
        self._slots = np.zeros((_FIRST_SLOTS, 2), np.uint64)
        self._pool = np.empty(_FIRST_POOL_BYTES, np.uint8)
        """The words so far, in order, each followed by a NUL."""
        self._starts = np.zeros(_FIRST_SLOTS, np.int64)
        """Where each word starts in the pool, and then where the next one will."""
        self._word_count = 0

    def __call__(self, sentences: Sequence[Sequence[str]] | ndarray, lengths: ndarray) -> tuple[ndarray, list[str]]:
        """Every word's number as int32, and the words that are new. The sentences may come as `pack` returns them."""
        numbers = np.empty(lengths.sum(), np.int32)
        if len(numbers) == 0:
            return numbers, []
        first_new = self._word_count
        if isinstance(sentences, ndarray):
            self._number_packed(sentences, numbers)
        else:
            self._number_strings(sentences, lengths, numbers)
        new_bytes = self._pool[self._starts[first_new] : self._starts[self._word_count]].tobytes()
        if _INNER_NUL not in new_bytes:
            return numbers, new_bytes.decode("utf-8", "surrogatepass").split("\0")[:-1]
        new_words = new_bytes.split(b"\0")[:-1]
        return numbers, [word.replace(_INNER_NUL, b"\0").decode("utf-8", "surrogatepass") for word in new_words]

    def _number_strings(self, sentences: Sequence[Sequence[str]], lengths: ndarray, numbers: ndarray) -> None:
        packed = join_words(sentences, lengths, _PADDING)
        if packed is not None and self._number_packed(packed, numbers):
            return
        # Some word holds a lone surrogate or a NUL.
        encoded = (word.encode("utf-8", "surrogatepass") for words in sentences for word in words)
        escaped = [word.replace(b"\0", _INNER_NUL) for word in encoded]
        if not self._number_packed(b"\0".join([*escaped, _PADDING]), numbers):
            raise ValueError("a sentence's length is not its number of words")

    def _number_packed(self, packed: bytes | ndarray, numbers: ndarray) -> bool:
        """Fills `numbers`. Returns False if the buffer does not hold exactly that many words."""
        used = self._starts[self._word_count]
        if used + len(packed) > len(self._pool):
            self._pool = np.concatenate([self._pool[:used], np.empty(used + 2 * len(packed), np.uint8)])
        while (word_count := self._insert(packed, numbers, self._word_count)) == _FULL:
            self._rebuild_larger(used)
        if word_count == _MISCOUNTED:
            return False
        self._word_count = word_count
        return True

    def _rebuild_larger(self, used: int) -> None:
        """Makes a larger table for the words of earlier batches, which fill the first `used` bytes of the pool."""
        self._slots = np.zeros((_SLOT_GROWTH * len(self._slots), 2), np.uint64)
        self._starts = np.zeros(len(self._slots), np.int64)
        self._insert(self._pool[:used].tobytes() + _PADDING, np.empty(self._word_count, np.int32), word_count=0)

    def _insert(self, packed: bytes | ndarray, numbers: ndarray, word_count: int) -> int:
        # Read-only either way, so that the kernel is compiled once.
        view = np.frombuffer(packed if isinstance(packed, bytes) else packed.data.toreadonly(), np.uint8)
        return _number_words(view, numbers, self._slots, self._pool, self._starts, word_count, self._seed)


@kernel
def pack(data: ndarray, spans: ndarray) -> ndarray:
    """A packed buffer of the words that `spans` [N, 2] cut from `data`, which holds no NUL."""
    size = len(spans) + len(_PADDING)
    for word in range(len(spans)):
        size += spans[word, 1] - spans[word, 0]
    packed = np.zeros(size, np.uint8)
    place = 0
    for word in range(len(spans)):
        place = copy_bytes(data, spans[word, 0], spans[word, 1], packed, place) + 1
    return packed


@stage
def _piece(packed: ndarray, index: int) -> tuple[np.uint64, int]:
    """Up to eight bytes from `index` as one number, stopping at a NUL; and how many they are."""
    value = eight_bytes(packed, index)
    # The lowest bit that is set here is the high bit of the first NUL.
    nuls = (value - _LOW_BITS) & ~value & _HIGH_BITS
    through_first_nul = nuls ^ (nuls - np.uint64(1))
    below_first_nul = through_first_nul >> np.uint64(8 if nuls else 0)
    return value & below_first_nul, first_lane(np.int64(nuls)) >> 3


@stage
def _hash_word(packed: ndarray, start: int, seed: np.uint64) -> tuple[np.uint64, int, np.uint64]:
    """The first piece of the word at `start`, its size in bytes, and its hash of 32 bits."""
    head, size = _piece(packed, start)
    mixed = (seed ^ head) * _MULTIPLIER
    piece_size = size
    while piece_size == _PIECE_BYTES:
        piece, piece_size = _piece(packed, start + size)
        mixed = (mixed ^ (mixed >> _HALF) ^ piece) * _MULTIPLIER
        size += piece_size
    return head, size, ((mixed ^ (mixed >> _HALF)) * _MULTIPLIER) >> _HALF


@stage
def _number_in(entry: np.uint64) -> int:
    return int(np.uint32(entry)) - 1


@kernel
def _number_words(
    packed: ndarray, numbers: ndarray, slots: ndarray, pool: ndarray, starts: ndarray, word_count: int, seed: np.uint64
) -> int:
    """Fills `numbers`, adding new words to a table of `word_count` words, and returns how many it then holds."""
    nul_count = 0
    for index in range(len(packed)):
        if packed[index] == 0:
            nul_count += 1
    if nul_count != len(numbers) + len(_PADDING):
        return _MISCOUNTED
    slot_mask = np.uint64(len(slots) - 1)
    start = 0
    for token in range(len(numbers)):
        head, size, word_hash = _hash_word(packed, start, seed)
        # Go on to the slot that holds this word, or else to an empty one.
        slot = word_hash & slot_mask
        while slots[slot, _ENTRY]:
            if slots[slot, _HEAD] == head and slots[slot, _ENTRY] >> _HALF == np.uint64(size):
                is_same = True
                for index in range(_PIECE_BYTES, size, _PIECE_BYTES):
                    stored_piece, _ = _piece(pool, starts[_number_in(slots[slot, _ENTRY])] + index)
                    piece, _ = _piece(packed, start + index)
                    is_same &= stored_piece == piece
                if is_same:
                    break
            slot = (slot + np.uint64(1)) & slot_mask
        if not slots[slot, _ENTRY]:
            if 2 * word_count >= len(slots):
                return _FULL
            starts[word_count + 1] = copy_bytes(packed, start, start + size + 1, pool, starts[word_count])
            word_count += 1
            slots[slot, _HEAD] = head
            slots[slot, _ENTRY] = (np.uint64(size) << _HALF) | np.uint64(word_count)
        numbers[token] = _number_in(slots[slot, _ENTRY])
        start += size + 1
    return word_count
