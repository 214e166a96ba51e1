"""Marked words, which are looked up by their letters."""

from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.stacks import Bounds
from torchhmm.diacritics.writing.ranges import all_each, hash_each, mix, ranges
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.model_file import ModelFile, pack_strings

MAX_SPELLINGS = 16
"""Only this many of one word's spellings are kept, the commonest."""


class Candidates(NamedTuple):
    """The c spellings that are on offer for some words."""

    owners: np.ndarray
    """[c], rising: which of the words that were asked about each spelling is for."""
    entries: np.ndarray
    """[c]: indices into a `Spellings`."""

    def take(self, kept: np.ndarray) -> "Candidates":
        return Candidates(owners=self.owners[kept], entries=self.entries[kept])


def winners(owners: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The index of each owner's highest score, or the first of equals."""
    order = np.lexsort((-scores, owners))
    is_first_of_owner = np.diff(owners[order], prepend=-1) != 0
    return order[is_first_of_owner]


def spelling_keys(words: Text) -> np.ndarray:
    """[W]: a hash of each token with its marks."""
    return mix(words.keys, hash_each(words.marks, words.lengths))


class Spellings:
    """Distinct spellings in the order of their letters' keys, with each word's commonest first.

    An entry is an index into `words`, which has a spelling on each line, and into `counts`, which says how often each
    was seen.
    """

    def __init__(self, words: Text, counts: np.ndarray) -> None:
        self.words = words
        self.counts = counts

    @classmethod
    def of(cls, words: Text, most: int = MAX_SPELLINGS) -> tuple["Spellings", np.ndarray]:
        """The spellings of some words; and [W] each word's entry, or -1 if it is not among its `most` commonest."""
        _, firsts, inverse, counts = np.unique(
            spelling_keys(words), return_index=True, return_inverse=True, return_counts=True
        )
        order = np.lexsort((firsts, -counts, words.keys[firsts]))
        keys = words.keys[firsts[order]]
        rank_within_word = np.arange(len(keys)) - keys.searchsorted(keys)
        order = order[rank_within_word < most]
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
        owners = np.arange(len(keys)).repeat(sizes)
        entries = ranges(firsts, sizes)
        # Two words may have the same hash, and the callers rely on at least the lengths being right.
        return Candidates(owners=owners, entries=entries).take(self.words.lengths[entries] == lengths[owners])

    def marks(self, entries: np.ndarray) -> np.ndarray:
        """The marks of those entries' letters, entry after entry."""
        return self.words.marks[self.words.places(entries)]

    def within(self, text: Text, tokens: np.ndarray, bounds: Bounds) -> Candidates:
        """The spellings of `tokens` that keep to the whole text's `bounds`. The owners are the tokens themselves."""
        listed = self.find(text.keys[tokens], text.lengths[tokens])
        candidates = Candidates(owners=tokens[listed.owners], entries=listed.entries)
        letter_fits = bounds.take(text.places(candidates.owners)).admit(self.marks(candidates.entries))
        return candidates.take(all_each(letter_fits, self.words.lengths[candidates.entries]))
