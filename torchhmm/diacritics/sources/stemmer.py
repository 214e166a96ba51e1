"""Spells a word that no source lists from a prefix, a stem in the lexicon and a suffix."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.stacks import ANY, Bounds
from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.sources.spellings import Candidates, Spellings, winners
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text, hash_each, mix, ranges, starts_of
from torchhmm.storage.model_file import ModelFile

_MIN_STEM = 3
# A word whose stem is itself in the lexicon shows an affix far more surely than one that just looks alike.
_WEIGHT_OF_KNOWN_STEM = 100


def _piece_keys(text: Text, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return hash_each(text.letters[ranges(starts, lengths)], lengths)


def _matches(affixes: Spellings, at_end: bool, text: Text, tokens: np.ndarray) -> Candidates:
    """The affixes that each of `tokens` has, with room left for a stem."""
    sizes = np.unique(affixes.words.lengths)
    owners, which = (text.lengths[tokens, None] - sizes >= _MIN_STEM).nonzero()
    starts = text.starts[tokens[owners]] + at_end * (text.lengths[tokens[owners]] - sizes[which])
    found = affixes.find(_piece_keys(text, starts, sizes[which]), sizes[which])
    return Candidates(owners[found.owners], found.entries)


def _learn(script: Script, listed: list[str], at_end: bool, lexicon: Spellings) -> tuple[Spellings, np.ndarray]:
    """Each affix with its commonest marks, unless the list gives some; and the mark before it, or -1 if unseen."""
    given = Text.of(script, listed)
    is_single = given.is_word & (given.lengths < MAX_WORD_LETTERS)
    affixes, _ = Spellings.of(given.take(is_single.nonzero()[0]), most=1)
    words = lexicon.words
    owners, entries = _matches(affixes, at_end, words, np.arange(len(lexicon)))
    sizes = affixes.words.lengths[entries]
    rest = words.lengths[owners] - sizes
    starts = words.starts[owners] + at_end * rest
    has_stem = np.isin(_piece_keys(words, words.starts[owners] + (not at_end) * sizes, rest), words.keys)
    joints = words.marks[starts - 1] * at_end
    _, ways = np.unique(mix(entries, joints, hash_each(words.marks[ranges(starts, sizes)], sizes)), return_inverse=True)
    best = winners(entries, np.bincount(ways, 1 + _WEIGHT_OF_KNOWN_STEM * has_stem)[ways])

    marks, before = affixes.words.marks.copy(), np.full(len(affixes), -1, np.int32)
    before[entries[best]] = joints[best]
    is_given = affixes.words.per_token(marks) > 0
    best = best[~is_given[entries[best]]]
    marks[affixes.words.places(entries[best])] = words.marks[ranges(starts[best], sizes[best])]
    kept = (is_given | (before >= 0)).nonzero()[0]
    return Spellings(replace(affixes.words, marks=marks), affixes.counts).take(kept), before[kept]


class Stemmer(NamedTuple):
    prefixes: Spellings
    suffixes: Spellings
    joints: np.ndarray
    """[suffixes] int32: the marks that each puts on the stem's last letter, or -1 for any."""

    @classmethod
    def fit(cls, script: Script, prefixes: list[str], suffixes: list[str], lexicon: Spellings) -> "Stemmer":
        """Affixes that have no marks in their list and occur in no entry are left out."""
        return cls(_learn(script, prefixes, False, lexicon)[0], *_learn(script, suffixes, True, lexicon))

    @classmethod
    def from_file(cls, file: ModelFile, script: Script) -> "Stemmer":
        prefixes, suffixes = (Spellings.from_file(file, name, script) for name in ("prefixes", "suffixes"))
        return cls(prefixes, suffixes, file.array("joints", np.int32, len(suffixes)))

    def arrays(self, script: Script) -> dict[str, np.ndarray]:
        affixes = self.prefixes.arrays("prefixes", script) | self.suffixes.arrays("suffixes", script)
        return affixes | {"joints": self.joints}

    def propose(self, lexicon: Spellings, text: Text, tokens: np.ndarray) -> tuple[Candidates, Bounds]:
        """Each spelling of the longest stem that a token has, and the marks of the whole word with it."""
        fronts, backs = self._table(False, text, tokens), self._table(True, text, tokens)
        front_sizes, back_sizes = np.arange(fronts.shape[1]), np.arange(backs.shape[1])
        owners, front = ((fronts >= 0) | (front_sizes == 0)).nonzero()
        splits, back = ((backs[owners] >= 0) | ((back_sizes == 0) & (front[:, None] > 0))).nonzero()
        owners, front = owners[splits], front[splits]
        sizes = text.lengths[tokens[owners]] - front - back
        owners, front, back, sizes = (own[sizes >= _MIN_STEM] for own in (owners, front, back, sizes))
        found = lexicon.find(_piece_keys(text, text.starts[tokens[owners]] + front, sizes), sizes)
        found = found.take(np.isin(found.owners, found.owners[winners(owners[found.owners], sizes[found.owners])]))
        owners, front, back, sizes = (own[found.owners] for own in (owners, front, back, sizes))

        starts, suffixes = starts_of(front + sizes + back), backs[owners, back][back > 0]
        marks = np.zeros(int((front + sizes + back).sum()), np.int32)
        marks[ranges(starts, front)] = self.prefixes.marks(fronts[owners, front][front > 0])
        marks[ranges(starts + front, sizes)] = lexicon.marks(found.entries)
        marks[ranges(starts + front + sizes, back)] = self.suffixes.marks(suffixes)
        most, joints = marks.copy(), (starts + front + sizes - 1)[back > 0]
        # A stem keeps the shadda of its last letter, whatever vowel the suffix brings.
        most[joints] = np.where(self.joints[suffixes] < 0, ANY, self.joints[suffixes] | marks[joints])
        marks[joints] = self.joints[suffixes].clip(min=0)
        return Candidates(tokens[owners], found.entries), Bounds(marks, most)

    def _table(self, at_end: bool, text: Text, tokens: np.ndarray) -> np.ndarray:
        """[n, 1 + longest]: each token's affix of each length, or -1."""
        affixes = self.suffixes if at_end else self.prefixes
        owners, entries = _matches(affixes, at_end, text, tokens)
        table = np.full((len(tokens), 1 + affixes.words.lengths.max(initial=0)), -1, np.int32)
        table[owners, affixes.words.lengths[entries]] = entries
        return table
