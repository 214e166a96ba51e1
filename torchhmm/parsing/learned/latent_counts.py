"""Expected counts of G grammars with K sub-symbols each, and the smoothed probabilities that follow from them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.scatter import add_rows
from torchhmm.parsing.learned.treebank_model import TreebankModel
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.training_set import Column
from torchhmm.text.spelling import word_shape
from torchhmm.text.words import normal_form

MAX_LATENT_CELLS = 1 << 28

# A rule's counts are mixed with what they would be if the parent's sub-symbol did not matter, and if none did.
# Each share is a constant, and a number of sightings that weighs most for rare rules.
_PARENT_FREE, _ALL_FREE = (0.005, 0.4), (0.0, 0.15)
# Sightings that a word takes from the rare words spelt like it, and those from all rare words.
_CLASS_WEIGHT, _RARE_WEIGHT = 1.0, 5.0
_RARE_COUNT = 10
# Smaller counts are not saved.
_LEAST_COUNT = 3e-3


class LatentCounts(NamedTuple):
    rules: Tensor
    """[rules, K, K, K, G], by right child, left child and parent."""
    words: Tensor
    """[cells of the lexicon, K, G]"""

    @classmethod
    def from_file(cls, file: ModelFile, base: TreebankModel) -> "LatentCounts":
        return cls(*(_unpack(file, name, shape) for name, shape in zip(cls._fields, shapes_for(base), strict=True)))

    def arrays(self) -> dict[str, np.ndarray]:
        """A bit for each count, and the square roots of those that are not zero: float16 could not hold the largest."""
        arrays: dict[str, np.ndarray] = {}
        for name, counts in self._asdict().items():
            flat = counts.cpu().numpy().ravel()
            arrays |= {
                f"latent.{name}.present": np.packbits(flat > 0),
                f"latent.{name}.roots": np.sqrt(flat[flat > 0]).astype(np.float16),
            }
        return arrays

    def as_saved(self) -> "LatentCounts":
        return LatentCounts(*((own * (own >= _LEAST_COUNT)).sqrt().half().float().square().cpu() for own in self))


def shapes_for(base: TreebankModel) -> tuple[tuple[int, ...], tuple[int, ...]]:
    size, grammars = base.treebank.options.substates, base.treebank.options.grammars
    return (base.treebank.first_tag, size, size, size, grammars), (len(base.lexicon.counts.cells), size, grammars)


def _unpack(file: ModelFile, name: str, shape: tuple[int, ...]) -> Tensor:
    size = int(np.prod(shape))
    present = np.unpackbits(file.array(f"latent.{name}.present", np.uint8, (size + 7) // 8), count=size).view(bool)
    counts = np.zeros(size, np.float32)
    counts[present] = np.square(file.array(f"latent.{name}.roots", np.float16, int(present.sum())), dtype=np.float32)
    return torch.from_numpy(counts).view(shape)


def _shares(counts: Tensor) -> Tensor:
    """Over the sub-symbols, which are the last axis but one; equal where there is no count."""
    counts = counts + 1e-10
    return counts / counts.sum(-2, keepdim=True)


def _spelling_class(word: str) -> str:
    return word_shape(word)[:2] + " " + word[-2:].lower()


class LatentRules:
    def __init__(self, base: TreebankModel, device: torch.device) -> None:
        steps = base.grammar.steps[: base.treebank.first_tag]
        self._symbols = len(base.grammar.names)
        self._parents = torch.tensor([step.parent for step in steps], device=device)
        self.is_unary = torch.tensor([len(step.children) == 1 for step in steps], device=device)

    def __call__(self, counts: Tensor) -> Tensor:
        """Probabilities in the shape of `counts`."""
        by_parent, by_children = counts.sum((1, 2)), counts.sum(3)
        totals = by_parent.sum(1)[:, None, None, None]
        parents = _shares(add_rows(self._parents, by_parent, self._symbols))[self._parents]
        of_rights, of_lefts = _shares(by_children.sum(2)), _shares(by_children.sum(1))
        parent_free, all_free = (
            constant + sightings / (totals + 1e-3) for constant, sightings in (_PARENT_FREE, _ALL_FREE)
        )
        children = (
            parent_free * by_children[:, :, :, None]
            + all_free * totals * (of_rights[:, :, None] * of_lefts[:, None])[:, :, :, None]
        )
        scale = 1 / (1 + parent_free + all_free)
        smoothed = torch.addcmul(counts, children + 1e-12, parents[:, None, None])
        smoothed[self.is_unary, 1:] = 0
        sums = add_rows(self._parents, (smoothed.sum((1, 2), keepdim=True) * scale)[:, 0, 0], self._symbols)[
            self._parents
        ]
        return smoothed.mul_(scale / sums[:, None, None])


class WordKeys(NamedTuple):
    """For n words, each under a tag symbol. A row one past the end stands for nothing seen."""

    symbols: Tensor
    cells: Tensor
    classes: Tensor


class LatentWords:
    """How much likelier each sub-symbol makes a word than its whole symbol does."""

    def __init__(self, base: TreebankModel, device: torch.device) -> None:
        self._lexicon, self._device, seen = base.lexicon, device, base.lexicon.counts
        words = base.lexicon.tagger.counts.words
        classes = Column.of(map(_spelling_class, words)) if words else Column([], seen.cells)
        self._class_numbers = {name: number for number, name in enumerate(classes.values)}
        self._class_cells, places = (classes.ids[seen.rows] * seen.width + seen.columns).unique(return_inverse=True)
        is_rare = seen.row_totals(len(words))[seen.rows] <= _RARE_COUNT
        self._symbols, self._classes, self._is_rare = (
            own.to(device) for own in (seen.columns, places, is_rare[:, None, None])
        )

    def keys(self, words: list[str], positions: Tensor, symbols: Tensor) -> WordKeys:
        """For the word at each of [n] positions."""
        (distinct, ids), width = Column.of(words), self._lexicon.counts.width
        classes = torch.tensor([self._class_numbers.get(_spelling_class(normal_form(word)), -1) for word in distinct])

        def find(cells: Tensor, rows: Tensor) -> Tensor:
            wanted = rows[ids[positions]] * width + symbols
            places = torch.searchsorted(cells, wanted)
            return places.where(torch.cat([cells, cells.new_tensor([-width - 1])])[places] == wanted, len(cells))

        found = (
            symbols,
            find(self._lexicon.counts.cells, self._lexicon.numbers(distinct)),
            find(self._class_cells, classes),
        )
        return WordKeys(*(own.to(self._device) for own in found))

    def tables(self, counts: Tensor) -> tuple[Tensor, ...]:
        """What `log_ratios` needs, from `LatentCounts.words`."""
        width, rare = self._lexicon.counts.width, _shares(counts) * self._is_rare
        usual = _shares(add_rows(self._symbols, counts, width))
        of_rare = _shares(add_rows(self._symbols, rare, width) + usual)
        return (
            torch.cat([counts, counts.new_zeros(1, *counts.shape[1:])]),
            add_rows(self._classes, rare, len(self._class_cells) + 1),
            of_rare,
            usual,
        )

    def log_ratios(self, tables: tuple[Tensor, ...], keys: WordKeys) -> Tensor:
        """[n, K, G]"""
        seen, of_classes, of_rare, usual = tables
        guess = _shares(of_classes[keys.classes] + _RARE_WEIGHT * of_rare[keys.symbols])
        return (_shares(seen[keys.cells] + _CLASS_WEIGHT * guess) / usual[keys.symbols]).log_()
