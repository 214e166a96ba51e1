"""What the letter CRF's network sees: columns of small numbers, each with its own rows in one table of embeddings.

Saved models hold weights by these columns, so each must keep its meaning and its place.
"""

from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.stacks import commonest, places_among, read_sorted
from torchhmm.diacritics.letters.windows import FIRST_VALUE, WINDOW, Letters, at_letter
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.model_file import ModelFile

_MAX_LETTERS = 250
_MAX_PAIRS = 2000
_MAX_WORDS = 2000
_LEAST_PAIR_COUNT = 5
_LEAST_WORD_COUNT = 8
# The network tells this many lengths and distances apart, from 0. All longer ones look like the last.
_DISTANCES = 10
# The letters at a word's two ends, which all its letters see.
_END_LETTERS = (0, -1, 1, -2, 2, -3)


class Vocabulary(NamedTuple):
    """The letters, pairs of letters and words that the network knows, each as rising int64 keys."""

    alphabet: np.ndarray
    pairs: np.ndarray
    words: np.ndarray

    @classmethod
    def of(cls, text: Text, uses_context: bool) -> "Vocabulary":
        return cls(
            alphabet=commonest(text.letters.astype(np.int64), 1, _MAX_LETTERS),
            pairs=commonest(_pair_keys(text), _LEAST_PAIR_COUNT, _MAX_PAIRS),
            words=commonest(text.keys, _LEAST_WORD_COUNT, _MAX_WORDS if uses_context else 0),
        )

    @classmethod
    def from_file(cls, file: ModelFile) -> "Vocabulary":
        return cls(
            alphabet=read_sorted(file, "alphabet", np.int64),
            pairs=read_sorted(file, "pairs", np.int64),
            words=read_sorted(file, "words", np.int64),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return self._asdict()

    def column_sizes(self, uses_context: bool) -> tuple[list[int], list[int]]:
        """How many values each column of `NetworkFeatures.letter_rows` has, and each of `word_rows`."""
        # Each kind has one more value, for what the network does not know.
        letter = FIRST_VALUE + len(self.alphabet) + 1
        pair = len(self.pairs) + 1
        word = len(self.words) + 1
        letter_columns = [letter] * WINDOW + [_DISTANCES * _DISTANCES, pair, pair]
        word_columns = [letter] * len(_END_LETTERS)
        if uses_context:
            word_columns += [word] * 4 + [pair] * 3 + [letter] * 5 + [_DISTANCES]
        return letter_columns, word_columns

    def table_height(self, uses_context: bool) -> int:
        """How many rows the table of embeddings has. Row 0 stands for no feature."""
        letter_columns, word_columns = self.column_sizes(uses_context)
        return 1 + sum(letter_columns) + sum(word_columns)


class NetworkFeatures:
    """Finds the rows of embeddings for any letters of one text."""

    def __init__(self, vocabulary: Vocabulary, uses_context: bool, text: Text) -> None:
        self._text = text
        self._letter_numbers = (FIRST_VALUE + places_among(vocabulary.alphabet, text.letters)).astype(np.int16)
        self._pair_numbers = places_among(vocabulary.pairs, _pair_keys(text)).astype(np.int16)
        self._context: list[tuple[np.ndarray, tuple[int, ...]]] = []
        """Numbers for each token of the text, each with the offsets of the words whose numbers a word sees."""
        if uses_context:
            self._context = [
                (places_among(vocabulary.words, text.keys), (-2, -1, 0, 1)),
                (self._pair_numbers[text.starts], (-2, -1, 1)),
                (self._letter_numbers[text.starts], (-1, 1)),
                (self._letter_numbers[text.starts + text.lengths - 1], (-2, -1, 1)),
                (text.lengths.clip(max=_DISTANCES - 1), (-1,)),
            ]

        letter_columns, word_columns = vocabulary.column_sizes(uses_context)
        first_rows = np.cumsum([1, *letter_columns, *word_columns], dtype=np.int32)
        self._first_letter_rows = first_rows[: len(letter_columns)]
        self._first_word_rows = first_rows[len(letter_columns) : -1]

    def letter_rows(self, letters: Letters) -> np.ndarray:
        """[M, F] int32: for each letter, the letters around it, its place in its word, and the two pairs it is in."""
        place = letters.before.clip(max=_DISTANCES - 1) * _DISTANCES + letters.after.clip(max=_DISTANCES - 1)
        pair_with_next = self._pair_numbers[letters.places]
        pair_with_previous = np.where(letters.before > 0, self._pair_numbers[letters.places - 1], 0)
        columns = np.vstack([letters.windows(self._letter_numbers), place, pair_with_next, pair_with_previous])
        return (columns.T + self._first_letter_rows).astype(np.int32)

    def word_rows(self, tokens: np.ndarray, has_context: np.ndarray | None) -> np.ndarray:
        """[n, F] int32: for each word, the letters at its ends, and then its context unless `has_context` is False."""
        text = self._text
        starts = text.starts[tokens]
        lengths = text.lengths[tokens]
        columns = [at_letter(self._letter_numbers, starts, lengths, index) for index in _END_LETTERS]
        for numbers, offsets in self._context:
            columns += [text.neighbours(numbers, offset, tokens) for offset in offsets]
        rows = np.stack(columns, 1) + self._first_word_rows
        if has_context is not None:
            rows[~has_context, len(_END_LETTERS) :] = 0
        return rows.astype(np.int32)


def _pair_keys(text: Text) -> np.ndarray:
    """[N] int64: each letter joined with the next of its word, or with 0 if it is the last."""
    letters = text.letters.astype(np.int64)
    next_letters = np.where(text.is_last(), 0, np.roll(letters, -1))
    return letters << 32 | next_letters
