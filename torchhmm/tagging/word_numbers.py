"""Numbering words on the host, with nothing but Python. The CPU's kernel and the device's table are twins of this."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, count, islice

import numpy as np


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


def join_words(sentences: Sequence[Sequence[str]], lengths: np.ndarray, tail: bytes = b"") -> bytes | None:
    """The words in UTF-8, each followed by a NUL, and then `tail`. None if a word holds a lone surrogate."""
    rows = sentences if lengths.all() else (words for words in sentences if len(words))
    try:
        # Encoded sentence by sentence, or one curly quote would widen the whole batch.
        return b"\0".join([*map(str.encode, map("\0".join, rows)), tail])
    except UnicodeEncodeError:
        return None
