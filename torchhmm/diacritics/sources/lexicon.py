"""Marked words with their parts of speech."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchhmm.diacritics.files import Entry
from torchhmm.diacritics.options import MAX_WORD_LETTERS
from torchhmm.diacritics.sources.parts_of_speech import six_tags, split_tags, tag_bit
from torchhmm.diacritics.sources.spellings import Candidates, Spellings
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.storage.errors import InputError, excerpt
from torchhmm.storage.model_file import ModelFile


class Lexicon(NamedTuple):
    spellings: Spellings
    tags: np.ndarray
    """[entries] uint8: a bit for each of the six tags that the entry may have; 0 if they are not known."""

    @classmethod
    def of(cls, script: Script, entries: Sequence[Entry], tag_map: Mapping[str, str]) -> "Lexicon":
        """An entry of several words gives each of them, without tags."""
        marked = _checked_text(script, entries)
        cells = {entry.tags: split_tags(entry.tags) for entry in entries}
        classes = six_tags({tag for tags in cells.values() for tag in tags}, tag_map, "the lexicon")
        bits = {cell: sum({tag_bit(classes[tag]) for tag in tags}) for cell, tags in cells.items()}
        line_tags = np.array([bits[entry.tags] for entry in entries], np.uint8) * (marked.line_lengths == 1)
        tokens = (marked.is_word & (marked.lengths <= MAX_WORD_LETTERS)).nonzero()[0]
        spellings, places = Spellings.of(marked.take(tokens))
        tags = np.zeros(len(spellings) + 1, np.uint8)
        np.bitwise_or.at(tags, places, line_tags[marked.lines[tokens]])
        return cls(spellings, tags[:-1])

    @classmethod
    def from_file(cls, file: ModelFile, script: Script) -> "Lexicon":
        spellings = Spellings.from_file(file, "lexicon", script)
        return cls(spellings, file.array("lexicon.tags", np.uint8, len(spellings)))

    def arrays(self, script: Script) -> dict[str, np.ndarray]:
        return self.spellings.arrays("lexicon", script) | {"lexicon.tags": self.tags}

    def tags_differ(self, found: Candidates) -> np.ndarray:
        """The owners whose spellings a tag could tell apart."""
        tags = self.tags[found.entries]
        return np.unique(found.owners[1:][(np.diff(found.owners) == 0) & (tags[1:] != tags[:-1])])

    def agreement(self, entries: np.ndarray, tags: np.ndarray) -> np.ndarray:
        """[c]: 2 where an entry has the tag, 0 where it has only others, and 1 where either is not known."""
        listed = self.tags[entries]
        return np.where((listed == 0) | (tags == 0), 1, 2 * (listed & tags != 0))


def _checked_text(script: Script, entries: Sequence[Entry]) -> Text:
    """The marked words, an entry to a line."""
    plain, marked = (Text.of(script, [entry[column] for entry in entries]) for column in (0, 1))
    for index in (plain.line_keys() != marked.line_keys()).nonzero()[0][:1]:
        entry = entries[index]
        raise InputError(f"{entry.place}: {excerpt(entry.marked)} is not {excerpt(entry.plain)} with marks; mend it")
    return marked
