"""Learns from a lexicon which letters cannot do without a mark, such as a consonant before another.

A letter is judged by its *setting*: whether it begins its word, and the kinds of itself and the next two letters.
"""

from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.stacks import read_sorted
from torchhmm.diacritics.writing.ranges import mix
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.model_file import ModelFile

_LEAST_SHARE_MARKED = 0.85
_LEAST_EXAMPLES = 10
_CONSONANT = 1


class Needs(NamedTuple):
    script: Script
    settings: np.ndarray
    """Rising: the keys of the settings in which nearly every letter has a mark."""

    @classmethod
    def of(cls, script: Script, words: Text) -> "Needs":
        """A letter counts only if another in its word has a mark, since a lexicon may leave bare words out."""
        has_mark = words.marks != 0
        counted = words.per_letter(words.per_token(has_mark)) > has_mark
        settings, inverse, counts = np.unique(
            _settings(script, words)[counted], return_inverse=True, return_counts=True
        )
        marked_counts = np.bincount(inverse, words.marks[counted] != 0, len(settings))
        return cls(script, settings[(counts >= _LEAST_EXAMPLES) & (marked_counts >= _LEAST_SHARE_MARKED * counts)])

    @classmethod
    def from_file(cls, file: ModelFile, script: Script) -> "Needs":
        return cls(script, read_sorted(file, "lexicon.needs", np.int64))

    def of_letters(self, text: Text) -> np.ndarray:
        """[N] bool"""
        return np.isin(_settings(self.script, text), self.settings)

    def any_in(self, text: Text) -> np.ndarray:
        """[W] bool: whether a word would be incomplete with no mark."""
        return text.per_token(self.of_letters(text)) > 0


def _settings(script: Script, text: Text) -> np.ndarray:
    """[N] keys. Each vowel letter is a kind of its own, and all consonants are one. Saved models depend on these."""
    kinds = np.where(np.isin(text.letters, script.vowel_letters), text.letters, _CONSONANT)
    is_last = text.is_last()
    next_kinds = np.where(is_last, 0, np.roll(kinds, -1))
    later_kinds = np.where(is_last, 0, np.roll(next_kinds, -1))
    is_first = np.roll(is_last, 1)
    return mix(is_first.astype(np.int64), kinds, next_kinds, later_kinds)
