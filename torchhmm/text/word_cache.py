"""Numbers the words of a text, so that a model works on each distinct word only once."""

import threading
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhmm.text.gpu.word_table import DeviceWordNumbers
from torchhmm.text.numbering import WordNumbers

# Past any bound a cache starts afresh, so an ever-growing vocabulary cannot exhaust memory.
MAX_WORDS = 250_000
MAX_CHARACTERS = 1 << 24
MAX_CELLS = 1 << 25
# A GPU's blocks are far larger, and one of them alone could fill the cache. So its bounds are higher.
_DEVICE_SCALE = 8
_CPU = torch.device("cpu")


class WordCache:
    """Tables that grow at their ends as new words come.

    Args:
        first_rows: what the tables hold before any word.
        describe: given new words and the tables so far, the rows to add to each table.
        words_at_once: the most words to give `describe`.
        fused: whether the CPU's kernel numbers the words.
        device: where words are numbered.
    """

    def __init__(
        self,
        first_rows: Sequence[Tensor],
        describe: Callable[[list[str], Sequence[Tensor]], Sequence[Tensor]],
        words_at_once: int,
        fused: bool,
        device: torch.device = _CPU,
    ) -> None:
        self._first_rows, self._describe, self._words_at_once, self._fused = first_rows, describe, words_at_once, fused
        self._device = device
        self._lock = threading.Lock()
        self._clear()

    def __call__(self, sentences: Any, lengths: np.ndarray) -> tuple[Tensor, Sequence[Tensor]]:
        """[N] int32 numbers from 0, and tables that cover them. The words may be packed, as a `Batch` has them."""
        with self._lock:
            cells = sum(table.numel() for table in self._tables)
            scale = 1 if self._device.type == "cpu" else _DEVICE_SCALE
            if self.words > scale * MAX_WORDS or self._characters > scale * MAX_CHARACTERS or cells > scale * MAX_CELLS:
                self._clear()
            try:
                numbers, new = self._number(sentences, lengths)
                if new:
                    self._add(new)
            except BaseException as error:
                self._clear()
                for word in chain.from_iterable(sentences) if isinstance(error, TypeError) else ():
                    if not isinstance(word, str):
                        raise TypeError(f"every word must be a string, got {word!r:.60}") from None
                raise
            return numbers if isinstance(numbers, Tensor) else torch.from_numpy(numbers), self._tables

    def _clear(self) -> None:
        self._number: Callable[..., tuple[np.ndarray | Tensor, list[str]]] = WordNumbers()
        if self._device.type != "cpu":
            self._number = DeviceWordNumbers(self._device)
        elif self._fused:
            from torchhmm.text.cpu.word_table import FusedWordNumbers

            self._number = FusedWordNumbers()
        self.words = self._characters = 0
        self._buffers, self._tables = list(self._first_rows), list(self._first_rows)

    # Tensors made in inference mode could not be extended outside it.
    @torch.inference_mode(False)
    @torch.no_grad()
    def _add(self, words: list[str]) -> None:
        for first in range(0, len(words), self._words_at_once):
            added = self._describe(words[first : first + self._words_at_once], self._tables)
            sizes = [len(table) + len(rows) for table, rows in zip(self._tables, added, strict=True)]
            self._buffers = list(map(_extended, self._buffers, map(len, self._tables), added))
            self._tables = [buffer[:size] for buffer, size in zip(self._buffers, sizes, strict=True)]
        self.words += len(words)
        self._characters += sum(map(len, words))


def _extended(buffer: Tensor, used: int, rows: Tensor) -> Tensor:
    """Write `rows` after the first `used` rows, doubling the buffer when it is full."""
    needed = used + len(rows)
    if needed > len(buffer):
        buffer, earlier = buffer.new_empty(2 * needed, *buffer.shape[1:]), buffer
        buffer[:used] = earlier[:used]
    buffer[used:needed] = rows
    return buffer
