"""Where each letter stands in its word, and which letters it can see from there."""

import numpy as np

from torchhmm.diacritics.writing.ranges import ranges
from torchhmm.diacritics.writing.text import Text

REACH = 5
"""How many letters to each side a feature may look."""
WINDOW = 2 * REACH + 1
FIRST_VALUE = 2
"""A window shows 1 just outside a word and 0 beyond that, so the values of letters must start here."""


class Letters:
    """The M letters of n tokens of a text, word after word."""

    def __init__(self, text: Text, tokens: np.ndarray) -> None:
        lengths = text.lengths[tokens]
        self.tokens = tokens
        """[n]"""
        self.places = text.places(tokens)
        """[M]: each letter's index in the text."""
        self.owners = np.arange(len(tokens)).repeat(lengths)
        """[M]: each letter's word, as an index into `tokens`."""
        self.before = ranges(np.zeros_like(lengths), lengths)
        """[M]: how many letters of its word stand before each."""
        self.after = lengths[self.owners] - 1 - self.before
        """[M]: how many stand after it."""

        offsets = np.arange(-REACH, REACH + 1)[:, None]
        self._window_places = (self.places + offsets).clip(0, len(text.letters) - 1)
        self._is_inside = (offsets >= -self.before) & (offsets <= self.after)
        self._is_just_outside = (offsets == -self.before - 1) | (offsets == self.after + 1)

    def windows(self, values: np.ndarray) -> np.ndarray:
        """[WINDOW, M] int64: what each letter sees of `values`, which has one for each letter of the text.

        Row `REACH` holds the letter's own value.
        """
        return np.where(self._is_inside, values[self._window_places], self._is_just_outside).astype(np.int64)


def at_letter(values: np.ndarray, starts: np.ndarray, lengths: np.ndarray, index: int) -> np.ndarray:
    """[n]: the value at one letter of each word, or 0 if it is too short. A negative `index` counts from the end."""
    if index >= 0:
        exists = lengths > index
        places = starts + index
    else:
        exists = lengths >= -index
        places = starts + lengths + index
    return np.where(exists, values.take(places, mode="clip"), 0)
