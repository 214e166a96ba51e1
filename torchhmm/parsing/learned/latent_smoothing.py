"""The smoothed probabilities that follow from the `LatentCounts` of G grammars with K sub-symbols each."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.scatter import add_rows
from torchhmm.parsing.learned.treebank_model import TreebankModel
from torchhmm.text.columns import Column
from torchhmm.text.numbering import look_up, numbers_of
from torchhmm.text.spelling import word_shape
from torchhmm.text.words import normal_form


class _Mixing(NamedTuple):
    """The weight of a simpler estimate beside a rule's counts: a constant, and sightings that matter if it is rare."""

    constant: float
    sightings: float

    def weights(self, rule_totals: Tensor) -> Tensor:
        return self.constant + self.sightings / (rule_totals + 1e-3)


# A rule's counts are mixed with what they would be if the parent's sub-symbol did not matter, and if none did.
_PARENT_FREE = _Mixing(constant=0.005, sightings=0.4)
_ALL_FREE = _Mixing(constant=0.0, sightings=0.15)
# The sightings that a word takes from the rare words spelt like it, and that those take from all rare words.
_CLASS_WEIGHT = 1.0
_RARE_WEIGHT = 5.0
# A word is rare if it was seen at most this often.
_RARE_COUNT = 10


class LatentRules:
    def __init__(self, base: TreebankModel, device: torch.device) -> None:
        steps = base.grammar.steps[: base.treebank.first_tag]
        self._symbol_count = len(base.grammar.names)
        self._parents = torch.tensor([step.parent for step in steps], device=device)
        self.is_unary = torch.tensor([len(step.children) == 1 for step in steps], device=device)

    def probabilities(self, counts: Tensor) -> Tensor:
        """From `LatentCounts.rules`, and in the same shape: each rule's probability given its parent's sub-symbol."""
        by_parent = counts.sum((1, 2))  # [rules, K, G]
        by_children = counts.sum(3)  # [rules, K, K, G]
        rule_totals = by_parent.sum(1)[:, None, None, None]
        parent_shares = _shares(self._totals_by_parent(by_parent))
        right_shares = _shares(by_children.sum(2))
        left_shares = _shares(by_children.sum(1))
        independent_children = right_shares[:, :, None] * left_shares[:, None]

        parent_free = _PARENT_FREE.weights(rule_totals)
        all_free = _ALL_FREE.weights(rule_totals)
        added = parent_free * by_children[:, :, :, None] + all_free * rule_totals * independent_children[:, :, :, None]
        smoothed = torch.addcmul(counts, added + 1e-12, parent_shares[:, None, None])
        smoothed[self.is_unary, 1:] = 0

        # This brings each rule back to its total before mixing.
        scale = 1 / (1 + parent_free + all_free)
        smoothed_by_parent = (smoothed.sum((1, 2), keepdim=True) * scale)[:, 0, 0]
        parent_totals = self._totals_by_parent(smoothed_by_parent)
        return smoothed.mul_(scale / parent_totals[:, None, None])

    def _totals_by_parent(self, counts: Tensor) -> Tensor:
        """From [rules, K, G] to the same: each rule gets the sum over the rules that have its parent."""
        return add_rows(self._parents, counts, self._symbol_count)[self._parents]


class WordKeys(NamedTuple):
    """The rows of `WordTables` for n words, each under a tag symbol. All are [n]."""

    symbols: Tensor
    cells: Tensor
    class_cells: Tensor


class WordTables(NamedTuple):
    """All are [rows, K, G]. The first two end with a row of zeros, for what was never seen."""

    cell_counts: Tensor
    """For each word under each symbol."""
    class_counts: Tensor
    """For the rare words of each spelling class under each symbol."""
    rare_shares: Tensor
    """For each symbol, how its rare words are shared among its sub-symbols."""
    usual_shares: Tensor
    """The same for all its words."""

    def to(self, device: torch.device) -> "WordTables":
        return WordTables(
            cell_counts=self.cell_counts.to(device),
            class_counts=self.class_counts.to(device),
            rare_shares=self.rare_shares.to(device),
            usual_shares=self.usual_shares.to(device),
        )

    def log_ratios(self, keys: WordKeys) -> Tensor:
        """[n, K, G]: the log of how much likelier each sub-symbol makes a word than its whole symbol does."""
        class_shares = _shares(self.class_counts[keys.class_cells] + _RARE_WEIGHT * self.rare_shares[keys.symbols])
        word_shares = _shares(self.cell_counts[keys.cells] + _CLASS_WEIGHT * class_shares)
        return (word_shares / self.usual_shares[keys.symbols]).log_()


class LatentWords:
    """Makes `WordTables`, and finds words in them. A cell is a word, or a spelling class, under one tag symbol."""

    def __init__(self, base: TreebankModel, device: torch.device) -> None:
        self._lexicon = base.lexicon
        self._device = device
        seen = base.lexicon.counts
        classes = Column.of(map(_spelling_class, base.lexicon.words))
        self._class_numbers = numbers_of(classes.values)
        class_cells = classes.ids[seen.rows] * seen.width + seen.columns
        self._class_cells, class_rows = class_cells.unique(return_inverse=True)
        is_rare = seen.row_totals(len(base.lexicon.words))[seen.rows] <= _RARE_COUNT

        # Each of these has a row for each cell of the lexicon.
        self._symbols = seen.columns.to(device)
        self._class_rows = class_rows.to(device)
        self._rare_weights = is_rare[:, None, None].float().to(device)

    def keys(self, words: list[str], positions: Tensor, symbols: Tensor) -> WordKeys:
        """For the words at `positions` [n], under `symbols` [n]. Both are on the CPU."""
        column = Column.of(words)
        word_numbers = self._lexicon.numbers(column.values)
        class_names = (_spelling_class(normal_form(word)) for word in column.values)
        class_numbers = torch.from_numpy(look_up(self._class_numbers, class_names, missing=-1))

        ids = column.ids[positions]
        seen = self._lexicon.counts
        cells = _find(seen.cells, word_numbers[ids] * seen.width + symbols)
        class_cells = _find(self._class_cells, class_numbers[ids] * seen.width + symbols)
        return WordKeys(
            symbols=symbols.to(self._device), cells=cells.to(self._device), class_cells=class_cells.to(self._device)
        )

    def tables(self, counts: Tensor) -> WordTables:
        """From `LatentCounts.words`."""
        symbol_count = self._lexicon.counts.width
        # Each cell of a rare word counts once, however often it was seen.
        rare_counts = _shares(counts) * self._rare_weights
        usual_shares = _shares(add_rows(self._symbols, counts, symbol_count))
        return WordTables(
            cell_counts=torch.cat([counts, counts.new_zeros(1, *counts.shape[1:])]),
            class_counts=add_rows(self._class_rows, rare_counts, len(self._class_cells) + 1),
            rare_shares=_shares(add_rows(self._symbols, rare_counts, symbol_count) + usual_shares),
            usual_shares=usual_shares,
        )


def _shares(counts: Tensor) -> Tensor:
    """Over the sub-symbols, which are the last axis but one; equal where there is no count."""
    counts = counts + 1e-10
    return counts / counts.sum(-2, keepdim=True)


def _spelling_class(word: str) -> str:
    return word_shape(word)[:2] + " " + word[-2:].lower()


def _find(cells: Tensor, wanted: Tensor) -> Tensor:
    """The index of each wanted value among the rising `cells`, or their number if it is not there."""
    places = torch.searchsorted(cells, wanted)
    # A place may be one past the end, and is then right whatever it is compared with.
    padded = torch.cat([cells, cells.new_zeros(1)])
    return places.where(padded[places] == wanted, len(cells))
