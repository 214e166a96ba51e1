"""What a marked corpus shows of each word: whole spellings, or the readings of sparsely marked text."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchhmm.diacritics.letters.stacks import places_among, read_sorted
from torchhmm.diacritics.sources.reading_classifier import train_classifier
from torchhmm.diacritics.sources.readings import find_readings, rival_marks
from torchhmm.diacritics.sources.spellings import Candidates, Spellings
from torchhmm.diacritics.writing.marking import Marking
from torchhmm.diacritics.writing.ranges import mix
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.rows import pack_table, unpack_table
from torchhmm.storage.model_file import ModelFile


class Bigrams(NamedTuple):
    """How often each spelling follows each word."""

    keys: np.ndarray
    """Rising: a hash of each pair of a word and the entry that follows it."""
    counts: np.ndarray

    @classmethod
    def of(cls, text: Text, seen: Candidates) -> "Bigrams":
        """`seen` gives tokens of the text their entries, or -1 for none."""
        keys, counts = np.unique(_bigram_keys(text, seen.take(seen.entries >= 0)), return_counts=True)
        return cls(keys=keys, counts=counts)

    @classmethod
    def from_file(cls, file: ModelFile, name: str) -> "Bigrams":
        keys = read_sorted(file, f"{name}.bigrams", np.int64)
        return cls(keys=keys, counts=file.array(f"{name}.bigram_counts", np.int64, len(keys)))

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return {f"{name}.bigrams": self.keys, f"{name}.bigram_counts": self.counts}

    def count_of(self, text: Text, candidates: Candidates) -> np.ndarray:
        """[c]: how often each candidate was seen after the word that its token follows."""
        places_from_one = places_among(self.keys, _bigram_keys(text, candidates))
        return np.append(0, self.counts)[places_from_one]


def _bigram_keys(text: Text, candidates: Candidates) -> np.ndarray:
    previous_words = text.neighbours(text.keys, -1, candidates.owners)
    return mix(previous_words, candidates.entries)


class Corpus:
    """The words of a marked text, with what helps to choose among their forms.

    A spelling gives all of a word's marks. A reading gives only those that tell it from the word's other readings.
    For the lookup "bigram" there are bigrams of both, and otherwise there is a classifier of the readings.
    """

    def __init__(self, file: ModelFile, script: Script, lookup: str) -> None:
        self.spellings = Spellings.from_file(file, "spellings", script)
        self.readings = Spellings.from_file(file, "readings", script)
        self.rival_marks = rival_marks(self.readings)
        self.bigrams: dict[str, Bigrams] = {}
        self.classifier: Tensor | None = None
        if lookup == "bigram":
            self.bigrams = {name: Bigrams.from_file(file, name) for name in ("spellings", "readings")}
        else:
            self.classifier = unpack_table(file, "readings.classifier", None, 1)
        self.arrays = {name: array for name, array in file.arrays.items() if name.startswith(("spellings", "readings"))}

    @classmethod
    def fit(cls, script: Script, text: Text, marking: Marking, lookup: str, seed: int) -> "Corpus":
        full_tokens = marking.full.nonzero()[0]
        spellings, spelling_entries = Spellings.of(text.take(full_tokens))
        sparse_tokens = _tokens_with_readings(text, marking)
        readings, reading_entries = find_readings(text, sparse_tokens)
        seen_spellings = Candidates(owners=full_tokens, entries=spelling_entries)
        seen_readings = Candidates(owners=sparse_tokens, entries=reading_entries)

        arrays = spellings.arrays("spellings", script) | readings.arrays("readings", script)
        if lookup == "bigram":
            arrays |= Bigrams.of(text, seen_spellings).arrays("spellings")
            arrays |= Bigrams.of(text, seen_readings).arrays("readings")
        else:
            examples = seen_readings.take(seen_readings.entries >= 0)
            weights = train_classifier(readings, text, examples.owners, examples.entries, seed)
            arrays |= pack_table("readings.classifier", weights)
        # It is made from the arrays that it will store, so that it answers the same after saving.
        return cls(ModelFile(kind="", format_version=0, metadata={}, arrays=arrays), script, lookup)


def _tokens_with_readings(text: Text, marking: Marking) -> np.ndarray:
    """The selectively marked tokens of the words which that text marks more often than the fully marked text does."""
    is_marked = marking.selective & (text.per_token(text.marks) > 0)
    words, selective_counts = np.unique(text.keys[is_marked], return_counts=True)
    full_counts = np.bincount(places_among(words, text.keys[marking.full]), minlength=len(words) + 1)[1:]
    return (marking.selective & np.isin(text.keys, words[selective_counts > full_counts])).nonzero()[0]
