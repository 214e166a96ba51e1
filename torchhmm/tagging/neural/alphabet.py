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
from torchhmm.text.numbering import look_up, numbers_of
from torchhmm.text.words import normal_form, number_words

UNKNOWN = 0
"""The row, in every table, of what training did not see."""
# The other special rows of the table of characters.
PADDING = 1
_EDGE = 2
FIRST_CHARACTER = 3
# Of a longer word, the network sees this many characters at each end.
_END_CHARACTERS = 10
# With fewer distinct words than this, a character is kept even if it was seen only once.
_FEW_WORDS = 1000


class Spelt(NamedTuple):
    """The rows of n words in the network's tables."""

    words: Tensor
    """[n]: rows of the learnt embeddings."""
    vectors: Tensor
    """[n]: rows of the pretrained vectors."""
    characters: Tensor
    """[n, C]: rows of the characters' embeddings, with a mark at each edge of the word, and then padding."""

    def select(self, indices: Tensor) -> "Spelt":
        return Spelt(
            words=self.words.index_select(0, indices),
            vectors=self.vectors.index_select(0, indices),
            characters=self.characters.index_select(0, indices),
        )


class Alphabet:
    """The words, characters, words with pretrained vectors, and values of each input that the network has rows for."""

    def __init__(
        self, words: list[str], characters: list[str], vector_words: list[str], inputs: list[list[str]]
    ) -> None:
        self.words = words
        self.characters = characters
        self.vector_words = vector_words
        self.inputs = inputs
        # Case is left to the characters, so that all of a word's spellings train one embedding.
        self.lowers = list(dict.fromkeys(map(str.lower, words)))
        self._lower_numbers = number_words(self.lowers)
        self._vector_numbers = number_words(vector_words)
        self._character_rows = numbers_of(characters, FIRST_CHARACTER)
        self._input_numbers = list(map(number_words, inputs))

    @classmethod
    def of(cls, corpus: TrainingSet, vector_words: list[str]) -> "Alphabet":
        words = corpus.words.values
        # Leaving out the characters seen once teaches the network what to make of a new one.
        least_uses = 1 if len(words) < _FEW_WORDS else 2
        character_uses = Counter(chain.from_iterable(words))
        return cls(
            words=words[: corpus.public_words],
            characters=sorted(character for character, uses in character_uses.items() if uses >= least_uses),
            vector_words=vector_words,
            inputs=[column.values for column in corpus.inputs],
        )

    @classmethod
    def from_file(cls, file: ModelFile, inputs: int) -> "Alphabet":
        return cls(
            inputs=[file.strings(f"input{index}") for index in range(inputs)],
            words=file.strings("words"),
            characters=file.strings("characters"),
            vector_words=file.strings("vector_words"),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        lists = {"words": self.words, "characters": self.characters, "vector_words": self.vector_words}
        lists |= {f"input{index}": values for index, values in enumerate(self.inputs)}
        return {name: pack_strings(strings) for name, strings in lists.items()}

    def spell(self, words: list[str]) -> Spelt:
        """A word that has no pretrained vector takes that of its lower-case form."""
        forms = list(map(normal_form, words))
        lowers = list(map(str.lower, forms))
        exact_vectors = _rows(self._vector_numbers, forms)
        lower_vectors = _rows(self._vector_numbers, lowers)
        return Spelt(
            words=_rows(self._lower_numbers, lowers),
            vectors=exact_vectors.where(exact_vectors != UNKNOWN, lower_vectors),
            characters=self._spell_characters(forms),
        )

    def input_rows(self, index: int, values: list[str]) -> Tensor:
        """[len(values)]: rows of the embeddings of one input, counted from 0."""
        return _rows(self._input_numbers[index], map(normal_form, values))

    def _spell_characters(self, words: list[str]) -> Tensor:
        characters = np.full((len(words), 2 * _END_CHARACTERS + 2), PADDING, np.int64)
        for row, word in zip(characters, words, strict=True):
            ends = word if len(word) <= 2 * _END_CHARACTERS else word[:_END_CHARACTERS] + word[-_END_CHARACTERS:]
            row[: len(ends) + 2] = [_EDGE, *map(self._character_rows.get, ends, repeat(UNKNOWN)), _EDGE]
        return torch.from_numpy(characters)


def _rows(numbers: dict[str, int], strings: Iterable[str]) -> Tensor:
    """Each string's number plus one, or `UNKNOWN`."""
    return torch.from_numpy(look_up(numbers, strings, missing=-1) + 1)
