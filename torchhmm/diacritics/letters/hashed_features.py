"""The letter CRF's hashed features: pieces of a letter's word and of the words around, each hashed to a row.

Saved models hold weights by these features, so each must keep its meaning and its place in the list.
"""

from functools import reduce

import numpy as np

from torchhmm.diacritics.letters.windows import FIRST_VALUE, REACH, Letters, at_letter
from torchhmm.diacritics.writing.ranges import hash_each, mix, ranges
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.rows import hashed_rows

_CUTS = [(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (0, 2), (1, 1), (2, 1), (1, 2)]
"""Letters off the front and the back of a word. What is left may be a stem, whose weights all its forms share."""
# Runs of letters, as the offsets of their first and last letters.
_NGRAMS = [(0, 0), (-1, 0), (0, 1), (-1, 1), (-2, 0), (0, 2), (-2, 1), (-1, 2), (-3, 0), (0, 3), (-2, 2), (-3, 1)]
_NGRAMS += [(-1, 3), (-4, 0), (0, 4), (-3, 3), (1, 2), (1, 3)]
# Stands for any letter that a skeleton or a pattern leaves out.
_BLANK = FIRST_VALUE
_ENDING_LETTERS = 3
_JOIN_BASE = np.int64(0x2545F4914F6CDD1D)


class HashedFeatures:
    """Finds the features of any letters of one text.

    A word's skeleton is what is left when all but its vowel letters are blanked. Its pattern is what is left when
    the letters of its root are blanked. Its opening is its first two letters.
    """

    def __init__(self, script: Script, uses_context: bool, table_height: int, text: Text) -> None:
        self._text = text
        self._uses_context = uses_context
        self._table_height = table_height
        self._skeleton_letters = np.where(np.isin(text.letters, script.vowel_letters), text.letters, _BLANK)
        pattern_letters = np.where(np.isin(text.letters, script.pattern_letters), text.letters, _BLANK)

        # Each of these has a number for each token of the text.
        self._skeletons = hash_each(self._skeleton_letters, text.lengths)
        self._patterns = hash_each(pattern_letters, text.lengths)
        self._first_letters = text.letters[text.starts].astype(np.int64)
        self._last_letters = text.letters[text.starts + text.lengths - 1].astype(np.int64)
        self._openings = mix(self._first_letters, at_letter(text.letters, text.starts, text.lengths, 1))

    def rows(self, letters: Letters, has_context: np.ndarray | None) -> np.ndarray:
        """[M, F] int32. A word that `has_context` [n] rules out gets row 0 for the features of its neighbours."""
        word_keys = self._word_keys(letters)
        keys = word_keys + self._context_keys(letters) if self._uses_context else word_keys
        # A salt keeps each feature's keys apart from the others'. The cuts share one, so that a stem's forms meet.
        salts = mix(np.arange(len(keys)).clip(min=len(_CUTS)))
        rows = hashed_rows(np.stack(keys) + salts[:, None], self._table_height)
        if has_context is not None:
            rows[len(word_keys) :, ~has_context[letters.owners]] = 0
        return rows.T

    def _word_keys(self, letters: Letters) -> list[np.ndarray]:
        """[M] keys for each feature that looks only at the letter's own word."""
        before = letters.before
        after = letters.after
        tokens = letters.tokens[letters.owners]
        window = letters.windows(self._text.letters)
        skeleton_window = letters.windows(self._skeleton_letters)
        letter = window[REACH]
        in_skeleton = _join(self._skeletons[tokens], before)
        last_index = before + after

        stems = [_join(self._piece(letters, front, back), before - front) for front, back in _CUTS]
        ngrams = [_join(*window[REACH + first : REACH + last + 1]) for first, last in _NGRAMS]
        return [
            *stems,
            *ngrams,
            _join(self._text.keys[tokens], before),
            _join(self._patterns[tokens], before),
            in_skeleton,
            _join(in_skeleton, letter),
            _join(in_skeleton, self._first_letters[tokens]),
            _join(in_skeleton, self._last_letters[tokens]),
            _join(self._openings[tokens], before, last_index),
            _join(self._suffix(letters, 2), after, last_index),
            _join(self._prefix(letters, 3), before),
            _join(self._suffix(letters, 3), after),
            _join(*skeleton_window[REACH - 2 : REACH + 4], letter),
        ]

    def _context_keys(self, letters: Letters) -> list[np.ndarray]:
        """[M] keys for each feature that looks at the words around too."""

        def neighbour(values: np.ndarray, offset: int) -> np.ndarray:
            return self._text.neighbours(values, offset, letters.tokens)[letters.owners]

        before = letters.before
        after = letters.after
        tokens = letters.tokens[letters.owners]
        suffix = self._suffix(letters, 2)
        # The context bears mostly on the ending, which may stand before a suffix. So the last letters are told apart,
        # while the others are lumped together.
        is_in_ending = after < _ENDING_LETTERS
        ending = np.select([after == 0, is_in_ending], [0, suffix + after], default=1)
        rough_place = np.select([is_in_ending, before == 0], [after, _ENDING_LETTERS], default=_ENDING_LETTERS + 1)
        in_word = _join(self._text.keys[tokens], before)
        opening_and_ending = _join(self._openings[tokens], ending)

        earlier_word = neighbour(self._text.keys, -2)
        previous_word = neighbour(self._text.keys, -1)
        next_word = neighbour(self._text.keys, 1)
        previous_opening = neighbour(self._openings, -1)
        next_opening = neighbour(self._openings, 1)
        return [
            _join(previous_word, ending),
            _join(next_word, ending),
            _join(earlier_word, ending),
            _join(neighbour(self._patterns, 1), ending),
            _join(previous_word, in_word),
            _join(next_word, in_word),
            _join(next_opening, in_word),
            _join(neighbour(self._first_letters, -1), in_word),
            _join(next_opening, opening_and_ending),
            _join(neighbour(self._patterns, -1), opening_and_ending),
            _join(previous_word, self._openings[tokens], rough_place),
            _join(previous_word, self._patterns[tokens], before),
            _join(previous_word, earlier_word, ending),
            _join(previous_word, suffix, after),
            _join(previous_opening, neighbour(self._last_letters, -1), opening_and_ending),
            _join(earlier_word, previous_opening, opening_and_ending),
        ]

    def _piece(self, letters: Letters, front: int | np.ndarray, back: int | np.ndarray) -> np.ndarray:
        """[M]: a hash of each letter's word, less that many letters at each end."""
        text = self._text
        lengths = (text.lengths[letters.tokens] - front - back).clip(min=0)
        places = ranges(text.starts[letters.tokens] + front, lengths)
        return hash_each(text.letters[places], lengths)[letters.owners]

    def _prefix(self, letters: Letters, size: int) -> np.ndarray:
        surplus = (self._text.lengths[letters.tokens] - size).clip(min=0)
        return self._piece(letters, front=0, back=surplus)

    def _suffix(self, letters: Letters, size: int) -> np.ndarray:
        surplus = (self._text.lengths[letters.tokens] - size).clip(min=0)
        return self._piece(letters, front=surplus, back=0)


def _join(*parts: np.ndarray) -> np.ndarray:
    """One int64 key for each tuple of numbers. It is quicker than `mix`, and `hashed_rows` does the mixing."""
    return reduce(lambda key, part: key * _JOIN_BASE + part, parts)
