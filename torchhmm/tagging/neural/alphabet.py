"""Turns words and inputs into the numbers that the network embeds."""

from collections import Counter
from collections.abc import Iterable
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.training_set import TrainingSet
from torchhmm.text.words import normal_form, number_words

UNKNOWN = 0
"""The row, in every table, of what training did not see."""
PADDING, _EDGE, FIRST_CHARACTER = 1, 2, 3
# Of a longer word, the network sees this many characters at each end.
_END_CHARACTERS = 10


class Spelt(NamedTuple):
    """n words."""

    words: Tensor
    """[n]: rows of the learnt embeddings."""
    vectors: Tensor
    """[n]: rows of the pretrained vectors."""
    characters: Tensor
    """[n, C]: with a mark at each edge of the word, then padding."""

    def select(self, rows: Tensor) -> "Spelt":
        return Spelt(*(table.index_select(0, rows) for table in self))


class Alphabet:
    def __init__(self, words: list[str], characters: list[str], vector_words: list[str], inputs: list[list[str]]):
        self.words, self.characters, self.vector_words, self.inputs = words, characters, vector_words, inputs
        # Case is left to the characters, so that all of a word's spellings train one embedding.
        self.lowers = list(dict.fromkeys(map(str.lower, words)))
        self._lowers, self._vectors = number_words(self.lowers), number_words(vector_words)
        self._characters = {character: number for number, character in enumerate(characters, FIRST_CHARACTER)}
        self._inputs = list(map(number_words, inputs))

    @classmethod
    def of(cls, data: TrainingSet, vector_words: list[str]) -> "Alphabet":
        # Leaving out the characters seen once teaches the network what to make of a new one.
        seen = Counter(chain.from_iterable(data.words.values))
        characters = sorted(character for character, uses in seen.items() if uses > 1 or len(data.words.values) < 1000)
        return cls(data.words.values[: data.public_words], characters, vector_words, [c.values for c in data.inputs])

    @classmethod
    def from_file(cls, file: ModelFile, inputs: int) -> "Alphabet":
        values = [file.strings(f"input{index}") for index in range(inputs)]
        return cls(file.strings("words"), file.strings("characters"), file.strings("vector_words"), values)

    def arrays(self) -> dict[str, np.ndarray]:
        lists = {"words": self.words, "characters": self.characters, "vector_words": self.vector_words}
        lists |= {f"input{index}": values for index, values in enumerate(self.inputs)}
        return {name: pack_strings(strings) for name, strings in lists.items()}

    def spell(self, words: list[str]) -> Spelt:
        words = list(map(normal_form, words))
        lowers = list(map(str.lower, words))
        exact, folded = _rows(self._vectors, words), _rows(self._vectors, lowers)
        characters = np.full((len(words), 2 * _END_CHARACTERS + 2), PADDING, np.int64)
        for row, word in zip(characters, words, strict=True):
            ends = word if len(word) <= 2 * _END_CHARACTERS else word[:_END_CHARACTERS] + word[-_END_CHARACTERS:]
            row[: len(ends) + 2] = [_EDGE, *map(self._characters.get, ends, repeat(UNKNOWN)), _EDGE]
        return Spelt(_rows(self._lowers, lowers), exact.where(exact != UNKNOWN, folded), torch.from_numpy(characters))

    def input_rows(self, index: int, values: list[str]) -> Tensor:
        """[len(values)]"""
        return _rows(self._inputs[index], map(normal_form, values))


def _rows(numbers: dict[str, int], strings: Iterable[str]) -> Tensor:
    return torch.from_numpy(np.fromiter(map(numbers.get, strings, repeat(-1)), np.int64) + 1)
