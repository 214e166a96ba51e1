"""Numbers the words of a text, so that a model works on each distinct word only once."""

import threading
from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchhmm.text.gpu.text import Spans
from torchhmm.text.gpu.word_table import DeviceWordNumbers
from torchhmm.text.numbering import WordNumbers

# Past any bound a cache starts afresh, so an ever-growing vocabulary cannot exhaust memory.
MAX_WORDS = 250_000
MAX_CHARACTERS = 1 << 24
MAX_CELLS = 1 << 25
# A GPU's blocks are far larger, and one of them alone could fill the cache. So its bounds are higher.
_DEVICE_SCALE = 8
_CPU = torch.device("cpu")

# Each takes sentences and their lengths. Besides lists of strings, the CPU's kernel takes an array, and the device's
# table takes spans.
_Numberer = Callable[..., tuple[np.ndarray | Tensor, list[str]]]


class WordCache:
    """Tables of what a model has worked out about each word. They grow at their ends as new words come.

    Args:
        first_rows: what the tables hold before any word.
        describe: given new words and the tables so far, returns the rows to add to each table.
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
        self._first_rows = first_rows
        self._describe = describe
        self._words_at_once = words_at_once
        self._fused = fused
        self._device = device
        self._lock = threading.Lock()
        self._clear()

    def __call__(
        self, sentences: Sequence[Sequence[str]] | np.ndarray | Spans, lengths: np.ndarray
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """The numbers of the sentences' N words, [N] int32 from 0, and tables that cover those numbers.

        A fused cache also takes the words as `cpu.word_table.pack` returns them, and one on a GPU takes them as spans.
        """
        with self._lock:
            if self._is_full():
                self._clear()
            try:
                numbers, new_words = self._number(sentences, lengths)
                if new_words:
                    self._add(new_words)
            except BaseException as error:
                # Some words may now have a number but no rows.
                self._clear()
                if isinstance(error, TypeError) and not isinstance(sentences, np.ndarray | Spans):
                    _check_strings(sentences)
                raise
            if isinstance(numbers, np.ndarray):
                numbers = torch.from_numpy(numbers)
            return numbers, self._tables

    def _is_full(self) -> bool:
        scale = 1 if self._device.type == "cpu" else _DEVICE_SCALE
        cells = sum(table.numel() for table in self._tables)
        return self.words > scale * MAX_WORDS or self._characters > scale * MAX_CHARACTERS or cells > scale * MAX_CELLS

    def _clear(self) -> None:
        self._number = _new_numberer(self._device, self._fused)
        self.words = 0
        """How many distinct words the cache holds."""
        self._characters = 0
        self._tables = list(self._first_rows)
        self._buffers = list(self._first_rows)
        """Each table is the start of its buffer, which has room for more rows."""

    # Tensors made in inference mode could not be extended outside it.
    @torch.inference_mode(False)
    @torch.no_grad()
    def _add(self, words: list[str]) -> None:
        for first in range(0, len(words), self._words_at_once):
            self._append(self._describe(words[first : first + self._words_at_once], self._tables))
        self.words += len(words)
        self._characters += sum(map(len, words))

    def _append(self, new_rows: Sequence[Tensor]) -> None:
        # New lists, since another thread may still be using the tables that it was given.
        buffers = []
        tables = []
        for buffer, table, rows in zip(self._buffers, self._tables, new_rows, strict=True):
            extended = _extended(buffer, len(table), rows)
            buffers.append(extended)
            tables.append(extended[: len(table) + len(rows)])
        self._buffers = buffers
        self._tables = tables


def _new_numberer(device: torch.device, fused: bool) -> _Numberer:
    if device.type != "cpu":
        return DeviceWordNumbers(device)
    if fused:
        # Imported here, since it needs Numba.
        from torchhmm.text.cpu.word_table import FusedWordNumbers

        return FusedWordNumbers()
    return WordNumbers()


def _check_strings(sentences: Sequence[Sequence[object]]) -> None:
    for word in chain.from_iterable(sentences):
        if not isinstance(word, str):
            raise TypeError(f"every word must be a string, got {word!r:.60}") from None


def _extended(buffer: Tensor, used: int, rows: Tensor) -> Tensor:
    """Write `rows` after the first `used` rows, doubling the buffer when it is full."""
    needed = used + len(rows)
    if needed > len(buffer):
        larger = buffer.new_empty(2 * needed, *buffer.shape[1:])
        larger[:used] = buffer[:used]
        buffer = larger
    buffer[used:needed] = rows
    return buffer
