"""Marked words with their parts of speech."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.files import Entry
from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.sources.needs import Needs
from torchhmm.diacritics.sources.parts_of_speech import six_tags, split_tags, tag_bit
from torchhmm.diacritics.sources.spellings import Candidates, Spellings
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.model_file import ModelFile

# How well an entry fits its word's tag, from worst to best.
_OTHER_TAGS = 0
_NOT_KNOWN = 1
_SAME_TAG = 2


class Listed(NamedTuple):
    """The n words of a lexicon's entries, each on a line of its own."""

    words: Text
    tags: np.ndarray
    """[n] uint8, as in `Lexicon`."""
    is_spoken: np.ndarray
    """[n] bool: whether the marks were made from a pronunciation."""

    @classmethod
    def of(cls, script: Script, entries: Sequence[Entry], tag_map: Mapping[str, str]) -> "Listed":
        """An entry of several words gives each of them, without tags."""
        marked = _checked_text(script, entries)
        line_tags = np.where(marked.line_lengths == 1, _tag_bits(entries, tag_map), 0)
        is_spoken = np.array([bool(entry.pronunciation) for entry in entries], bool)
        tokens = (marked.is_word & (marked.lengths <= MAX_WORD_LETTERS)).nonzero()[0]
        lines = marked.lines[tokens]
        return cls(words=marked.take(tokens), tags=line_tags[lines], is_spoken=is_spoken[lines])


class Lexicon(NamedTuple):
    spellings: Spellings
    tags: np.ndarray
    """[entries] uint8: a bit for each of the six tags that the entry may have; 0 if they are not known."""
    votes: np.ndarray | None = None
    """[entries] float16: the evidence that an entry is its word's usual reading; None if it was not weighed."""
    needs: Needs | None = None

    @classmethod
    def of(cls, script: Script, entries: Sequence[Entry], tag_map: Mapping[str, str]) -> "Lexicon":
        listed = Listed.of(script, entries, tag_map)
        lexicon, _ = cls.of_words(listed.words, listed.tags)
        return lexicon

    @classmethod
    def of_words(cls, words: Text, word_tags: np.ndarray) -> tuple["Lexicon", np.ndarray]:
        """Also gives each word's entry, or -1 if its spelling was too rare to keep."""
        spellings, word_entries = Spellings.of(words)
        # A spare last place takes the tags of the spellings that were dropped.
        tags = np.zeros(len(spellings) + 1, np.uint8)
        np.bitwise_or.at(tags, word_entries, word_tags)
        return cls(spellings=spellings, tags=tags[:-1]), word_entries

    @classmethod
    def from_file(cls, file: ModelFile, script: Script) -> "Lexicon":
        spellings = Spellings.from_file(file, "lexicon", script)
        tags = file.array("lexicon.tags", np.uint8, len(spellings))
        if "lexicon.votes" not in file.arrays:
            return cls(spellings, tags)
        votes = file.array("lexicon.votes", np.float16, len(spellings))
        return cls(spellings, tags, votes, Needs.from_file(file, script))

    def arrays(self, script: Script) -> dict[str, np.ndarray]:
        arrays = self.spellings.arrays("lexicon", script) | {"lexicon.tags": self.tags}
        if self.votes is None or self.needs is None:
            return arrays
        return arrays | {"lexicon.votes": self.votes, "lexicon.needs": self.needs.settings}

    def tags_differ(self, candidates: Candidates) -> np.ndarray:
        """The owners whose spellings a tag could tell apart."""
        owners = candidates.owners
        tags = self.tags[candidates.entries]
        differs_from_previous = (owners[1:] == owners[:-1]) & (tags[1:] != tags[:-1])
        return np.unique(owners[1:][differs_from_previous])

    def agreement(self, entries: np.ndarray, tags: np.ndarray) -> np.ndarray:
        """[c]: how well each entry fits the tag that goes with it, which is a bit or 0. Higher is better."""
        listed = self.tags[entries]
        agreement = np.where((listed & tags) != 0, _SAME_TAG, _OTHER_TAGS)
        agreement[(listed == 0) | (tags == 0)] = _NOT_KNOWN
        return agreement


def _tag_bits(entries: Sequence[Entry], tag_map: Mapping[str, str]) -> np.ndarray:
    """[entries] uint8: a bit for each of the six tags that an entry lists."""
    cell_tags = {entry.tags: split_tags(entry.tags) for entry in entries}
    classes = six_tags({tag for tags in cell_tags.values() for tag in tags}, tag_map, "the lexicon")
    cell_bits = {cell: sum({tag_bit(classes[tag]) for tag in tags}) for cell, tags in cell_tags.items()}
    return np.array([cell_bits[entry.tags] for entry in entries], np.uint8)


def _checked_text(script: Script, entries: Sequence[Entry]) -> Text:
    """The marked words, an entry to a line. Each must have the letters of its plain word."""
    plain = Text.of(script, [entry.plain for entry in entries])
    marked = Text.of(script, [entry.marked for entry in entries])
    mismatches = (plain.line_keys() != marked.line_keys()).nonzero()[0]
    if len(mismatches):
        entry = entries[mismatches[0]]
        raise InputError(f"{entry.place}: {excerpt(entry.marked)} is not {excerpt(entry.plain)} with marks; mend it")
    return marked
