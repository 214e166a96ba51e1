"""Turns sentences into lattices, scoring each distinct word only once."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain, count, islice

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.lattice import Lattice
from torchhmm.tagging.hmm.lexicon import Lexicon

# Past either bound the cache starts afresh, so an ever-growing vocabulary cannot exhaust memory.
MAX_WORDS = 500_000
MAX_CANDIDATES = 1 << 24
# New words are scored in groups of this many word-tag cells.
_CELLS_AT_ONCE = 1 << 18


class WordNumbers:
    """Gives each distinct word the next number."""

    def __init__(self) -> None:
        # A defaultdict numbers new words as it meets them, without leaving C.
        self._numbers: defaultdict[str, int] = defaultdict(count().__next__)

    def __call__(self, sentences: Sequence[Sequence[str]], lengths: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Every word's number as int32, and the words that are new, in order of their numbers."""
        before = len(self._numbers)
        numbers = np.fromiter(map(self._numbers.__getitem__, chain.from_iterable(sentences)), np.int32, lengths.sum())
        new = list(islice(reversed(self._numbers), len(self._numbers) - before))[::-1]
        if not all(isinstance(word, str) for word in new):
            raise TypeError
        return numbers, new


class WordCache:
    def __init__(self, lexicon: Lexicon, tags: int, device: torch.device, prune: bool, fused: bool) -> None:
        self._lexicon, self._device, self._prune, self._fused = lexicon, device, prune, fused
        self._words_at_once = _CELLS_AT_ONCE // tags
        self._lock = threading.Lock()
        self._clear()

    def lattice(self, sentences: Sequence[Sequence[str]], lengths: np.ndarray) -> Lattice:
        with self._lock:
            if self._scored > MAX_WORDS or self._filled > MAX_CANDIDATES:
                self._clear()
            try:
                symbols, new = self._number(sentences, lengths)
                if new:
                    self._score(new)
            except BaseException as error:
                self._clear()
                strays = (word for word in chain.from_iterable(sentences) if not isinstance(word, str))
                for word in strays if isinstance(error, TypeError) else ():
                    raise TypeError(f"every word must be a string, got {word!r:.60}") from None
                raise
            return Lattice(torch.from_numpy(lengths), torch.from_numpy(symbols), *self._tables)

    def _clear(self) -> None:
        self._number: Callable[..., tuple[np.ndarray, list[str]]] = WordNumbers()
        if self._fused:
            from torchhmm.tagging.hmm.word_table import FusedWordNumbers

            self._number = FusedWordNumbers()
        self._scored = self._filled = 0
        self._offsets = torch.zeros(1, dtype=torch.int64)
        self._states = torch.empty(0, dtype=torch.int32, device=self._device)
        self._scores = torch.empty(0, dtype=torch.float32, device=self._device)
        self._tables = (self._offsets, self._states, self._scores)

    # Tensors made in inference mode could not be extended outside it.
    @torch.inference_mode(False)
    def _score(self, words: list[str]) -> None:
        for first in range(0, len(words), self._words_at_once):
            sizes, states, scores = self._lexicon.candidates(words[first : first + self._words_at_once], self._prune)
            self._offsets = _extended(self._offsets, self._scored + 1, sizes.cumsum(0) + self._filled)
            self._states = _extended(self._states, self._filled, states)
            self._scores = _extended(self._scores, self._filled, scores)
            self._scored += len(sizes)
            self._filled += len(states)
        self._tables = (self._offsets[: self._scored + 1], self._states[: self._filled], self._scores[: self._filled])


def _extended(buffer: Tensor, used: int, values: Tensor) -> Tensor:
    """Write `values` after the first `used` elements, doubling the buffer when it is full."""
    needed = used + len(values)
    if needed > len(buffer):
        buffer = torch.cat([buffer[:used], buffer.new_empty(2 * needed - used)])
    buffer[used:needed] = values
    return buffer
