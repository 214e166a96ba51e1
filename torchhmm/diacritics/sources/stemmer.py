"""Spells a word that no source lists from a prefix, a stem in the lexicon and a suffix.

A suffix's joint is the stack of marks that it puts on the last letter of the stem.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.letters.stacks import ANY, Bounds
from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.sources.spellings import Candidates, Spellings, winners
from torchhmm.diacritics.writing.ranges import hash_each, mix, ranges, starts_of
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.model_file import ModelFile

_MIN_STEM = 3
# A word whose stem is itself in the lexicon shows an affix far more surely than one that just looks alike.
_WEIGHT_OF_KNOWN_STEM = 100


class _Splits(NamedTuple):
    """Ways to cut words into a prefix, a stem and a suffix. Each field has an entry for each way."""

    owners: np.ndarray
    """Which of the words that were asked about is cut."""
    prefix_sizes: np.ndarray
    """In letters; 0 for no prefix."""
    stem_sizes: np.ndarray
    suffix_sizes: np.ndarray

    def take(self, kept: np.ndarray) -> "_Splits":
        return _Splits(
            owners=self.owners[kept],
            prefix_sizes=self.prefix_sizes[kept],
            stem_sizes=self.stem_sizes[kept],
            suffix_sizes=self.suffix_sizes[kept],
        )


class Stemmer(NamedTuple):
    prefixes: Spellings
    suffixes: Spellings
    joints: np.ndarray
    """[suffixes] int32: each suffix's joint, or -1 if it may be any."""

    @classmethod
    def fit(cls, script: Script, prefixes: list[str], suffixes: list[str], lexicon: Spellings) -> "Stemmer":
        """Affixes that have no marks in their list and occur in no entry are left out."""
        marked_prefixes, _ = _learn_affixes(script, prefixes, lexicon, at_end=False)
        marked_suffixes, joints = _learn_affixes(script, suffixes, lexicon, at_end=True)
        return cls(prefixes=marked_prefixes, suffixes=marked_suffixes, joints=joints)

    @classmethod
    def from_file(cls, file: ModelFile, script: Script) -> "Stemmer":
        prefixes = Spellings.from_file(file, "prefixes", script)
        suffixes = Spellings.from_file(file, "suffixes", script)
        return cls(prefixes=prefixes, suffixes=suffixes, joints=file.array("joints", np.int32, len(suffixes)))

    def arrays(self, script: Script) -> dict[str, np.ndarray]:
        affixes = self.prefixes.arrays("prefixes", script) | self.suffixes.arrays("suffixes", script)
        return affixes | {"joints": self.joints}

    def propose(self, lexicon: Spellings, text: Text, tokens: np.ndarray) -> tuple[Candidates, Bounds]:
        """Each spelling of the longest stem that a token has, and the marks of the whole word with it."""
        prefix_table = _affixes_by_size(self.prefixes, text, tokens, at_end=False)
        suffix_table = _affixes_by_size(self.suffixes, text, tokens, at_end=True)
        splits = _all_splits(text.lengths[tokens], prefix_table, suffix_table)

        stem_starts = text.starts[tokens[splits.owners]] + splits.prefix_sizes
        stems = lexicon.find(_piece_keys(text, stem_starts, splits.stem_sizes), splits.stem_sizes)
        # The owners of `stems` are splits. Each token keeps one, with all the spellings of its stem.
        longest = winners(splits.owners[stems.owners], splits.stem_sizes[stems.owners])
        stems = stems.take(np.isin(stems.owners, stems.owners[longest]))
        splits = splits.take(stems.owners)

        bounds = self._join(
            splits,
            prefixes=prefix_table[splits.owners, splits.prefix_sizes],
            stem_marks=lexicon.marks(stems.entries),
            suffixes=suffix_table[splits.owners, splits.suffix_sizes],
        )
        return Candidates(owners=tokens[splits.owners], entries=stems.entries), bounds

    def _join(self, splits: _Splits, prefixes: np.ndarray, stem_marks: np.ndarray, suffixes: np.ndarray) -> Bounds:
        """The marks of each split's whole word. `prefixes` and `suffixes` are its affixes' entries, or -1."""
        word_sizes = splits.prefix_sizes + splits.stem_sizes + splits.suffix_sizes
        word_starts = starts_of(word_sizes)
        stem_starts = word_starts + splits.prefix_sizes
        suffix_starts = stem_starts + splits.stem_sizes
        has_prefix = splits.prefix_sizes > 0
        has_suffix = splits.suffix_sizes > 0

        least = np.zeros(int(word_sizes.sum()), np.int32)
        least[ranges(word_starts, splits.prefix_sizes)] = self.prefixes.marks(prefixes[has_prefix])
        least[ranges(stem_starts, splits.stem_sizes)] = stem_marks
        least[ranges(suffix_starts, splits.suffix_sizes)] = self.suffixes.marks(suffixes[has_suffix])
        most = least.copy()

        stem_ends = suffix_starts[has_suffix] - 1
        joints = self.joints[suffixes[has_suffix]]
        # A stem keeps the shadda of its last letter, whatever vowel the suffix brings.
        most[stem_ends] = np.where(joints < 0, ANY, joints | least[stem_ends])
        least[stem_ends] = joints.clip(min=0)
        return Bounds(least=least, most=most)


def _piece_keys(text: Text, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The keys that those runs of letters would have as words."""
    return hash_each(text.letters[ranges(starts, lengths)], lengths)


def _find_affixes(affixes: Spellings, text: Text, tokens: np.ndarray, *, at_end: bool) -> Candidates:
    """The affixes that each of `tokens` has, with room left for a stem. The owners are indices into `tokens`."""
    distinct_sizes = np.unique(affixes.words.lengths)
    owners, size_numbers = (text.lengths[tokens, None] - distinct_sizes >= _MIN_STEM).nonzero()
    sizes = distinct_sizes[size_numbers]
    starts = text.starts[tokens[owners]]
    if at_end:
        starts = starts + text.lengths[tokens[owners]] - sizes
    matches = affixes.find(_piece_keys(text, starts, sizes), sizes)
    return Candidates(owners=owners[matches.owners], entries=matches.entries)


def _affixes_by_size(affixes: Spellings, text: Text, tokens: np.ndarray, *, at_end: bool) -> np.ndarray:
    """[n, 1 + longest]: each token's affix of each size, or -1."""
    matches = _find_affixes(affixes, text, tokens, at_end=at_end)
    table = np.full((len(tokens), 1 + affixes.words.lengths.max(initial=0)), -1, np.int32)
    table[matches.owners, affixes.words.lengths[matches.entries]] = matches.entries
    return table


def _all_splits(word_sizes: np.ndarray, prefix_table: np.ndarray, suffix_table: np.ndarray) -> _Splits:
    """Every way to take a prefix, a suffix or both off each word, and leave enough for a stem."""
    can_start = prefix_table >= 0
    can_start[:, 0] = True
    owners, prefix_sizes = can_start.nonzero()
    can_end = suffix_table[owners] >= 0
    can_end[:, 0] = prefix_sizes > 0
    rows, suffix_sizes = can_end.nonzero()
    owners = owners[rows]
    prefix_sizes = prefix_sizes[rows]
    stem_sizes = word_sizes[owners] - prefix_sizes - suffix_sizes
    splits = _Splits(owners=owners, prefix_sizes=prefix_sizes, stem_sizes=stem_sizes, suffix_sizes=suffix_sizes)
    return splits.take(stem_sizes >= _MIN_STEM)


def _learn_affixes(
    script: Script, listed: list[str], lexicon: Spellings, *, at_end: bool
) -> tuple[Spellings, np.ndarray]:
    """Each affix with its commonest marks, unless the list gives some; and its joint, or -1 if it was never seen."""
    listed_text = Text.of(script, listed)
    is_usable = listed_text.is_word & (listed_text.lengths < MAX_WORD_LETTERS)
    affixes, _ = Spellings.of(listed_text.take(is_usable.nonzero()[0]), most=1)
    seen_entries, seen_starts, seen_joints = _commonest_uses(affixes, lexicon.words, at_end=at_end)

    joints = np.full(len(affixes), -1, np.int32)
    joints[seen_entries] = seen_joints
    marks = affixes.words.marks.copy()
    has_listed_marks = affixes.words.per_token(marks) > 0
    needs_marks = ~has_listed_marks[seen_entries]
    entries = seen_entries[needs_marks]
    places_in_lexicon = ranges(seen_starts[needs_marks], affixes.words.lengths[entries])
    marks[affixes.words.places(entries)] = lexicon.words.marks[places_in_lexicon]

    kept = (has_listed_marks | (joints >= 0)).nonzero()[0]
    marked_affixes = Spellings(replace(affixes.words, marks=marks), affixes.counts)
    return marked_affixes.take(kept), joints[kept]


def _commonest_uses(affixes: Spellings, words: Text, *, at_end: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each affix that the words have, one use that is marked in its commonest way.

    Returns:
        The affix's entry, where in `words` the use starts, and its joint, which is 0 for a prefix.
    """
    uses = _find_affixes(affixes, words, np.arange(len(words.lengths)), at_end=at_end)
    sizes = affixes.words.lengths[uses.entries]
    stem_sizes = words.lengths[uses.owners] - sizes
    word_starts = words.starts[uses.owners]
    if at_end:
        stem_starts = word_starts
        starts = word_starts + stem_sizes
        joints = words.marks[starts - 1]
    else:
        stem_starts = word_starts + sizes
        starts = word_starts
        joints = np.zeros(len(starts), np.int32)

    has_known_stem = np.isin(_piece_keys(words, stem_starts, stem_sizes), words.keys)
    votes = np.where(has_known_stem, 1 + _WEIGHT_OF_KNOWN_STEM, 1)
    mark_keys = hash_each(words.marks[ranges(starts, sizes)], sizes)
    _, ways = np.unique(mix(uses.entries, joints, mark_keys), return_inverse=True)
    best = winners(uses.entries, np.bincount(ways, votes)[ways])
    return uses.entries[best], starts[best], joints[best]
