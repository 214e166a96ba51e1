"""What the letter models share: the stacks of marks that they choose among, and the bounds that they keep to."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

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
    """[M] int32 each, for the letters of some words: the marks that each must have, and those that it may have."""

    least: np.ndarray
    most: np.ndarray

    def take(self, places: np.ndarray) -> "Bounds":
        return Bounds(self.least[places], self.most[places])

    def admit(self, marks: np.ndarray) -> np.ndarray:
        return (self.least & ~marks | marks & ~self.most) == 0

    def allowed(self, stacks: np.ndarray) -> np.ndarray:
        """[M, K] bool. Bounds that no stack meets say nothing, so that every word has a spelling."""
        allowed = Bounds(self.least[:, None], self.most[:, None]).admit(stacks)
        return allowed | ~allowed.any(1, keepdims=True)


Speller = Callable[[np.ndarray, Bounds], tuple[np.ndarray, np.ndarray]]
"""From [n] tokens, which may repeat, and their letters' bounds: the best [M] marks, and their [n] scores."""


class LetterModel(Protocol):
    uses_context: bool
    """Whether anything outside a word bears on its marks."""
    leeway: float
    """How far a spelling from the corpus or the stemmer may score below this model's own, and still be taken."""

    def speller(self, text: Text, backend: Backend) -> Speller: ...

    def move_to(self, device: torch.device) -> None: ...

    def metadata(self) -> dict[str, Any]: ...

    def arrays(self) -> dict[str, np.ndarray]: ...


def common_stacks(marks: np.ndarray) -> np.ndarray:
    """[K] int32, rising from the empty stack."""
    stacks, counts = np.unique(marks[marks != 0], return_counts=True)
    order = (-counts).argsort(kind="stable")[: MAX_STACKS - 1]
    return np.sort(np.append(stacks[order][counts[order] >= _LEAST_SHARE * len(marks)], 0)).astype(np.int32)


def read_stacks(file: ModelFile, script: Script) -> np.ndarray:
    stacks = read_sorted(file, "stacks", np.int32)
    if not 0 < len(stacks) <= MAX_STACKS or stacks[0] != 0 or int(stacks[-1]) >> len(script.marks):
        raise ValueError("its stacks of marks are out of range")
    return stacks


def read_sorted(file: ModelFile, name: str, dtype: type[np.generic]) -> np.ndarray:
    values = file.array(name, dtype, None)
    if (values[1:] <= values[:-1]).any():
        raise ValueError(f"{name} is out of order")
    return values


def number(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's place among the rising `known`, from 1; 0 if it is not there."""
    if not len(known):
        return np.zeros(values.shape, np.int64)
    places = known.searchsorted(values).clip(max=len(known) - 1)
    return (places + 1) * (known[places] == values)
