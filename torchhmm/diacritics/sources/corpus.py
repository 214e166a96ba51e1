"""What a marked corpus shows of each word: whole spellings, or the readings of sparsely marked text."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchhmm.diacritics.letters.stacks import number, read_sorted
from torchhmm.diacritics.sources.reading_classifier import train_classifier
from torchhmm.diacritics.sources.readings import find_readings, rival_marks
from torchhmm.diacritics.sources.spellings import Candidates, Spellings
from torchhmm.diacritics.writing.marking import Marking
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text, mix
from torchhmm.learning.rows import pack_table, unpack_table
from torchhmm.storage.model_file import ModelFile


class Bigrams(NamedTuple):
    """How often each spelling follows each word."""

    keys: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, text: Text, seen: Candidates) -> "Bigrams":
        return cls(*np.unique(cls._keys(text, seen.take(seen.entries >= 0)), return_counts=True))

    @classmethod
    def from_file(cls, file: ModelFile, name: str) -> "Bigrams":
        keys = read_sorted(file, f"{name}.bigrams", np.int64)
        return cls(keys, file.array(f"{name}.bigram_counts", np.int64, len(keys)))

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return {f"{name}.bigrams": self.keys, f"{name}.bigram_counts": self.counts}

    def count_of(self, text: Text, found: Candidates) -> np.ndarray:
        return np.append(0, self.counts)[number(self.keys, self._keys(text, found))]

    @staticmethod
    def _keys(text: Text, found: Candidates) -> np.ndarray:
        return mix(text.neighbours(text.keys, -1, found.owners), found.entries)


class Corpus:
    """Has bigrams of its spellings and of its readings, or else a classifier of its readings."""

    def __init__(self, file: ModelFile, script: Script, lookup: str) -> None:
        self.spellings, self.readings = (Spellings.from_file(file, name, script) for name in ("spellings", "readings"))
        self.rival_marks = rival_marks(self.readings)
        self.bigrams: dict[str, Bigrams] = {}
        self.classifier: Tensor | None = None
        if lookup == "bigram":
            self.bigrams = {name: Bigrams.from_file(file, name) for name in ("spellings", "readings")}
        else:
            self.classifier = unpack_table(file, "readings.classifier", None, 1)
        self.arrays = {name: own for name, own in file.arrays.items() if name.startswith(("spellings", "readings"))}

    @classmethod
    def fit(cls, script: Script, text: Text, marking: Marking, lookup: str, seed: int) -> "Corpus":
        full = marking.full.nonzero()[0]
        spellings, spelt = Spellings.of(text.take(full))
        # A word is read as the sparse text has it only if that marks it more often than the full text does.
        keys, counts = np.unique(text.keys[marking.selective & (text.per_token(text.marks) > 0)], return_counts=True)
        in_full = np.bincount(number(keys, text.keys[full]), minlength=len(keys) + 1)[1:]
        sparse = (marking.selective & np.isin(text.keys, keys[counts > in_full])).nonzero()[0]
        readings, read = find_readings(text, sparse)
        arrays = spellings.arrays("spellings", script) | readings.arrays("readings", script)
        if lookup == "bigram":
            arrays |= Bigrams.of(text, Candidates(full, spelt)).arrays("spellings")
            arrays |= Bigrams.of(text, Candidates(sparse, read)).arrays("readings")
        else:
            weights = train_classifier(readings, text, sparse[read >= 0], read[read >= 0], seed)
            arrays |= pack_table("readings.classifier", weights)
        return cls(ModelFile("", 0, {}, arrays), script, lookup)
