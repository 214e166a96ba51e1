"""What the letter CRF sees of a letter, its word and the words around.

Saved models hold weights by these features, so each must keep its meaning and its place.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.stacks import number, read_sorted
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text, hash_each, mix, ranges
from torchhmm.learning.rows import hashed_rows
from torchhmm.storage.model_file import ModelFile

_REACH = 5
_NGRAMS = [(0, 0), (-1, 0), (0, 1), (-1, 1), (-2, 0), (0, 2), (-2, 1), (-1, 2), (-3, 0), (0, 3), (-2, 2), (-3, 1)]
_NGRAMS += [(-1, 3), (-4, 0), (0, 4), (-3, 3), (1, 2), (1, 3)]
_CUTS = [(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (0, 2), (1, 1), (2, 1), (1, 2)]
"""Letters off the front and the back of a word. What is left may be a stem, whose weights all its forms share."""
_FAR = 10
_MAX_LETTERS, _MAX_PAIRS, _MAX_WORDS = 250, 2000, 2000
_LEAST_PAIR_COUNT, _LEAST_WORD_COUNT = 5, 8
_BASE = np.int64(0x2545F4914F6CDD1D)


class Rows(NamedTuple):
    """The table rows of n words with M letters."""

    sparse: np.ndarray
    """[M, F], in the hashed table."""
    letters: np.ndarray
    """[M, F'], in the network's table."""
    words: np.ndarray
    """[n, F''], in the network's table too."""


class Vocabulary(NamedTuple):
    """The letters, pairs of letters and words that the network knows, each rising."""

    alphabet: np.ndarray
    pairs: np.ndarray
    words: np.ndarray

    @classmethod
    def of(cls, text: Text, uses_context: bool) -> "Vocabulary":
        letters = text.letters.astype(np.int64)
        pairs = (letters << 32 | np.roll(letters, -1) * ~text.is_last()).astype(np.int64)
        return cls(
            _commonest(letters, 1, _MAX_LETTERS),
            _commonest(pairs, _LEAST_PAIR_COUNT, _MAX_PAIRS),
            _commonest(text.keys, _LEAST_WORD_COUNT, _MAX_WORDS * uses_context),
        )

    @classmethod
    def from_file(cls, file: ModelFile) -> "Vocabulary":
        return cls(*(read_sorted(file, name, np.int64) for name in cls._fields))

    def sizes(self, uses_context: bool) -> tuple[list[int], list[int]]:
        """How many values each column of `Rows.letters` and of `Rows.words` has."""
        letter, pair, word = len(self.alphabet) + 3, len(self.pairs) + 1, len(self.words) + 1
        context = [word] * 4 + [pair] * 3 + [letter] * 5 + [_FAR]
        return [letter] * (2 * _REACH + 1) + [_FAR * _FAR, pair, pair], [letter] * 6 + context * uses_context


def _commonest(values: np.ndarray, least: int, most: int) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    order = (-counts).argsort(kind="stable")[:most]
    return np.sort(distinct[order][counts[order] >= least])


def _join(*parts: np.ndarray) -> np.ndarray:
    return reduce(lambda key, part: key * _BASE + part, parts)


class Features:
    """Describes any words of one text."""

    def __init__(self, script: Script, vocabulary: Vocabulary, uses_context: bool, rows: int, text: Text) -> None:
        self._text, self._uses_context, self._hashed_rows = text, uses_context, rows
        letters, lengths, starts = text.letters.astype(np.int64), text.lengths, text.starts
        self._letter_numbers = (number(vocabulary.alphabet, letters) + 2).astype(np.int16)
        self._pair_numbers = number(vocabulary.pairs, letters << 32 | np.roll(letters, -1) * ~text.is_last()).astype(
            np.int16
        )
        self._skeleton = np.where(np.isin(text.letters, script.vowel_letters), text.letters, 2)
        # A word's pattern is what is left when the letters of its root are blanked.
        self._pattern = hash_each(np.where(np.isin(text.letters, script.pattern_letters), text.letters, 2), lengths)
        self._vowels = hash_each(self._skeleton, lengths)
        self._first, self._last = letters[starts], letters[starts + lengths - 1]
        self._opening = mix(self._first, letters[starts + (lengths > 1)] * (lengths > 1))
        self._for_network = (
            number(vocabulary.words, text.keys),
            self._pair_numbers[starts],
            self._letter_numbers[starts],
            self._letter_numbers[starts + lengths - 1],
            lengths.clip(max=_FAR - 1),
        )
        sizes = vocabulary.sizes(uses_context)
        firsts = np.cumsum([1, *sizes[0], *sizes[1]], dtype=np.int32)
        self._letter_firsts, self._word_firsts = firsts[: len(sizes[0])], firsts[len(sizes[0]) : -1]

    def __call__(self, tokens: np.ndarray, has_context: np.ndarray | None = None) -> Rows:
        """`tokens` [n]. Those without `has_context` [n], such as a lexicon's, get no features of their neighbours."""
        text = self._text
        lengths, places = text.lengths[tokens], text.places(tokens)
        owners, before = np.arange(len(tokens)).repeat(lengths), ranges(np.zeros_like(lengths), lengths)
        after = lengths[owners] - 1 - before
        offsets = np.arange(-_REACH, _REACH + 1)[:, None]
        window = (places + offsets).clip(0, len(text.letters) - 1)
        inside, edge = (offsets >= -before) & (offsets <= after), (offsets == -1 - before) | (offsets == after + 1)

        def around(values: np.ndarray) -> np.ndarray:
            """[window, M]: 1 just outside the word, and 0 beyond."""
            return np.where(inside, values[window], edge).astype(np.int64)

        keys = self._of_word(tokens, owners, before, after, around(text.letters), around(self._skeleton))
        own_keys = len(keys)
        keys += self._of_context(tokens, owners, before, after) if self._uses_context else []
        salts = mix(np.arange(len(keys)).clip(min=len(_CUTS)))
        sparse = hashed_rows(np.stack(keys) + salts[:, None], self._hashed_rows)

        position = before.clip(max=_FAR - 1) * _FAR + after.clip(max=_FAR - 1)
        pairs = [self._pair_numbers[places], self._pair_numbers[places - 1] * (before > 0)]
        letters = np.vstack([around(self._letter_numbers), position, *pairs]).T + self._letter_firsts
        words = np.stack(self._for_network_of(tokens), 1) + self._word_firsts
        if has_context is not None:
            sparse[own_keys:] *= has_context[owners]
            words[:, 6:] *= has_context[:, None]
        return Rows(sparse.T, letters.astype(np.int32), words.astype(np.int32))

    def _piece(self, tokens: np.ndarray, front: int | np.ndarray, back: int | np.ndarray) -> np.ndarray:
        """[n]: a hash of each word less that many letters at each end."""
        lengths = (self._text.lengths[tokens] - front - back).clip(min=0)
        return hash_each(self._text.letters[ranges(self._text.starts[tokens] + front, lengths)], lengths)

    def _suffix(self, tokens: np.ndarray, size: int) -> np.ndarray:
        return self._piece(tokens, (self._text.lengths[tokens] - size).clip(min=0), 0)

    def _of_word(
        self,
        tokens: np.ndarray,
        owners: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        letters: np.ndarray,
        skeleton: np.ndarray,
    ) -> list[np.ndarray]:
        own, letter, length = tokens[owners], letters[_REACH], before + after
        vowels = _join(self._vowels[own], before)
        prefix = self._piece(tokens, 0, (self._text.lengths[tokens] - 3).clip(min=0))
        return [
            *(_join(self._piece(tokens, front, back)[owners], before - front) for front, back in _CUTS),
            *(_join(*letters[_REACH + first : _REACH + last + 1]) for first, last in _NGRAMS),
            _join(self._text.keys[own], before),
            _join(self._pattern[own], before),
            vowels,
            *(_join(vowels, other) for other in (letter, self._first[own], self._last[own])),
            _join(self._opening[own], before, length),
            _join(self._suffix(tokens, 2)[owners], after, length),
            _join(prefix[owners], before),
            _join(self._suffix(tokens, 3)[owners], after),
            _join(*skeleton[_REACH - 2 : _REACH + 4], letter),
        ]

    def _of_context(
        self, tokens: np.ndarray, owners: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> list[np.ndarray]:
        def near(values: np.ndarray, offset: int) -> np.ndarray:
            return self._text.neighbours(values, offset, tokens)[owners]

        keys, own, suffix = self._text.keys, tokens[owners], self._suffix(tokens, 2)[owners]
        earlier, previous, following = near(keys, -2), near(keys, -1), near(keys, 1)
        place = np.where(after < 3, after, 3 + (before > 0))
        # The context bears mostly on the ending, which may stand before a suffix.
        ending = np.where(after == 0, 0, np.where(after < 3, suffix + after, 1))
        word, opening = _join(keys[own], before), _join(self._opening[own], ending)
        previous_opening, next_opening = near(self._opening, -1), near(self._opening, 1)
        return [
            *(_join(other, ending) for other in (previous, following, earlier, near(self._pattern, 1))),
            *(_join(other, word) for other in (previous, following, next_opening, near(self._first, -1))),
            *(_join(other, opening) for other in (next_opening, near(self._pattern, -1))),
            _join(previous, self._opening[own], place),
            _join(previous, self._pattern[own], before),
            _join(previous, earlier, ending),
            _join(previous, suffix, after),
            _join(previous_opening, near(self._last, -1), opening),
            _join(earlier, previous_opening, opening),
        ]

    def _for_network_of(self, tokens: np.ndarray) -> list[np.ndarray]:
        text = self._text
        starts, lengths = text.starts[tokens], text.lengths[tokens]
        columns = [
            self._letter_numbers[(starts + index) * (lengths > depth)] * (lengths > depth)
            for depth in range(3)
            for index in (depth, lengths - 1 - depth)
        ]
        if self._uses_context:
            reaches = ((-2, -1, 0, 1), (-2, -1, 1), (-1, 1), (-2, -1, 1), (-1,))
            for values, offsets in zip(self._for_network, reaches, strict=True):
                columns += [text.neighbours(values, offset, tokens) for offset in offsets]
        return columns
