"""What the letter models share: the stacks of marks that they choose among, and the bounds that they keep to.

A stack is all the marks on one letter, as a set of bits. A model chooses among K stacks.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch

from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.ops.backend import Backend
from torchhmm.storage.model_file import ModelFile

ANY = -1
"""As `Bounds.most`: every mark may be written."""
MAX_STACKS = 48
# Stacks rarer than this are slips of the keyboard.
_LEAST_SHARE = 2e-5


class Bounds(NamedTuple):
    """What is already known of the marks on the M letters of some words."""

    least: np.ndarray
    """[M] int32: the marks that each letter must have."""
    most: np.ndarray
    """[M] int32: the marks that it may have."""

    def take(self, places: np.ndarray) -> "Bounds":
        return Bounds(least=self.least[places], most=self.most[places])

    def admit(self, marks: np.ndarray) -> np.ndarray:
        """Whether each letter's `marks` keep to its bounds."""
        missing = self.least & ~marks
        forbidden = marks & ~self.most
        return (missing | forbidden) == 0

    def allowed(self, stacks: np.ndarray) -> np.ndarray:
        """[M, K] bool. Bounds that no stack meets allow them all, so that every word has a spelling."""
        allowed = Bounds(least=self.least[:, None], most=self.most[:, None]).admit(stacks)
        return allowed | ~allowed.any(1, keepdims=True)


Speller = Callable[[np.ndarray, Bounds], tuple[np.ndarray, np.ndarray]]
"""Takes [n] tokens, which may repeat, and their letters' bounds. Returns the best [M] marks, and their [n] scores."""


class LetterModel(Protocol):
    """A model that can mark any word, letter by letter."""

    uses_context: bool
    """Whether anything outside a word bears on its marks."""
    leeway: float
    """How far a spelling from the corpus or the stemmer may score below this model's own, and still be taken."""

    def speller(self, text: Text, backend: Backend) -> Speller:
        """A function that marks any tokens of this text."""

    def move_to(self, device: torch.device) -> None: ...

    def metadata(self) -> dict[str, object]: ...

    def arrays(self) -> dict[str, np.ndarray]: ...


def commonest(values: np.ndarray, least_count: float, limit: int) -> np.ndarray:
    """The commonest distinct values, rising: at most `limit` of them, and none seen less than `least_count` times."""
    distinct, counts = np.unique(values, return_counts=True)
    top = (-counts).argsort(kind="stable")[:limit]
    return np.sort(distinct[top][counts[top] >= least_count])


def common_stacks(marks: np.ndarray) -> np.ndarray:
    """[K] int32: the stacks that a model of those letters' marks gets, rising from the empty stack."""
    stacks = commonest(marks[marks != 0], _LEAST_SHARE * len(marks), MAX_STACKS - 1)
    return np.append(0, stacks).astype(np.int32)


def read_stacks(file: ModelFile, script: Script) -> np.ndarray:
    stacks = read_sorted(file, "stacks", np.int32)
    if not 0 < len(stacks) <= MAX_STACKS or stacks[0] != 0 or int(stacks[-1]).bit_length() > len(script.marks):
        raise ValueError("its stacks of marks are out of range")
    return stacks


def read_sorted(file: ModelFile, name: str, dtype: type[np.generic]) -> np.ndarray:
    """The named array, which must rise strictly."""
    values = file.array(name, dtype, None)
    if (values[1:] <= values[:-1]).any():
        raise ValueError(f"{name} is out of order")
    return values


def places_among(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's place among the rising `known`, from 1; 0 if it is not there."""
    if not len(known):
        return np.zeros(values.shape, np.int64)
    places = known.searchsorted(values).clip(max=len(known) - 1)
    return np.where(known[places] == values, places + 1, 0)
