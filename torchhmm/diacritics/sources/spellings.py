"""Marked words, found by their letters."""

from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.stacks import Bounds
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text, hash_each, mix, ranges, sum_each
from torchhmm.storage.model_file import ModelFile, pack_strings

MAX_SPELLINGS = 16
"""Of one word, the commonest."""


class Candidates(NamedTuple):
    """[c] each: a spelling, and which of the words that were asked about it is for. Owners rise."""

    owners: np.ndarray
    entries: np.ndarray

    def take(self, kept: np.ndarray) -> "Candidates":
        return Candidates(self.owners[kept], self.entries[kept])


def winners(owners: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The index of each owner's highest score, or the first of equals."""
    order = np.lexsort((-scores, owners))
    return order[np.diff(owners[order], prepend=-1) != 0]


def spelling_keys(words: Text) -> np.ndarray:
    """[W]: a hash of each token with its marks."""
    return mix(words.keys, hash_each(words.marks, words.lengths))


class Spellings:
    """Distinct spellings in the order of their letters' keys, with each word's commonest first."""

    def __init__(self, words: Text, counts: np.ndarray) -> None:
        self.words, self.counts = words, counts

    @classmethod
    def of(cls, words: Text, most: int = MAX_SPELLINGS) -> tuple["Spellings", np.ndarray]:
        """Also [W]: each word's entry, or -1 if it is too rare a spelling."""
        _, firsts, inverse, counts = np.unique(spelling_keys(words), True, True, True)
        order = np.lexsort((firsts, -counts, words.keys[firsts]))
        keys = words.keys[firsts[order]]
        order = order[np.arange(len(keys)) - keys.searchsorted(keys) < most]
        entries = np.full(len(firsts), -1)
        entries[order] = np.arange(len(order))
        return cls(words.take(firsts[order]), counts[order]), entries[inverse]

    @classmethod
    def from_file(cls, file: ModelFile, name: str, script: Script) -> "Spellings":
        words = Text.of(script, file.strings(name))
        counts = file.array(f"{name}.counts", np.int64, len(words.lengths))
        is_sound = (words.line_lengths == 1).all() and words.is_word.all() and (counts > 0).all()
        if not is_sound or (words.keys[1:] < words.keys[:-1]).any():
            raise ValueError(f"{name} is not a sorted list of words")
        return cls(words, counts)

    def arrays(self, name: str, script: Script) -> dict[str, np.ndarray]:
        return {name: pack_strings(self.words.spelt(script)), f"{name}.counts": self.counts}

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, entries: np.ndarray) -> "Spellings":
        return Spellings(self.words.take(entries), self.counts[entries])

    def find(self, keys: np.ndarray, lengths: np.ndarray) -> Candidates:
        """All the spellings of words with those [n] keys and lengths."""
        firsts = self.words.keys.searchsorted(keys)
        sizes = self.words.keys.searchsorted(keys, "right") - firsts
        found = Candidates(np.arange(len(keys)).repeat(sizes), ranges(firsts, sizes))
        return found.take(self.words.lengths[found.entries] == lengths[found.owners])

    def marks(self, entries: np.ndarray) -> np.ndarray:
        return self.words.marks[self.words.places(entries)]

    def within(self, text: Text, tokens: np.ndarray, bounds: Bounds) -> Candidates:
        """The spellings of `tokens` that keep to the whole text's `bounds`. The owners are the tokens themselves."""
        owners, entries = self.find(text.keys[tokens], text.lengths[tokens])
        fits = bounds.take(text.places(tokens[owners])).admit(self.marks(entries))
        return Candidates(tokens[owners], entries).take(sum_each(~fits, self.words.lengths[entries]) == 0)
