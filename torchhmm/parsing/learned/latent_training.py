"""Learns sub-symbols by EM, halving every symbol in each round (Petrov and others 2006).

The G grammars differ only in the noise that parts the halves, and so end in different optima (Petrov 2010).
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.forest import Forest, Leaves, forest_posteriors
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.learned.forests import forest_of
from torchhmm.parsing.learned.latent_counts import LatentCounts, rules_shape
from torchhmm.parsing.learned.latent_smoothing import LatentRules, LatentWords, WordKeys
from torchhmm.parsing.learned.treebank_model import TreebankModel
from torchhmm.storage.errors import InputError

MAX_LATENT_CELLS = 1 << 28

_NOISE = 0.3
_NODES_AT_ONCE = 1 << 18


class Iteration(NamedTuple):
    """The report on one round of EM, as `on_iteration` gets it. `str()` gives a line for a log."""

    number: int
    """From 1."""
    substates: int
    loss: float
    """The trees' negative log-likelihood in nats per word, averaged over the grammars."""

    def __str__(self) -> str:
        return f"iteration {self.number}: {self.substates} sub-symbols, loss {self.loss:.4f}"


class _Part(NamedTuple):
    """Some consecutive trees of the treebank, on the device."""

    forest: Forest
    leaf_nodes: Tensor
    leaf_keys: WordKeys


def train_latent(
    base: TreebankModel,
    derivations: list[Derivation],
    sentences: list[list[str]],
    seed: int,
    device: torch.device,
    backend: Backend,
    on_iteration: Callable[[Iteration], None] | None,
) -> LatentCounts:
    """`base` was counted from the trees that have these `derivations` and `sentences`."""
    _check_size(base)
    options = base.treebank.options
    trainer = _Trainer(base, derivations, sentences, device, backend)
    word_count = sum(map(len, sentences))
    generator = torch.Generator().manual_seed(seed)

    counts = _unsplit_counts(base, device)
    substates = 1
    number = 0
    while substates < options.substates:
        counts = trainer.halved(counts, generator)
        substates *= 2
        for _ in range(options.iterations):
            counts, log_likelihood = trainer.expected_counts(counts)
            number += 1
            if on_iteration is not None:
                on_iteration(Iteration(number=number, substates=substates, loss=-log_likelihood / word_count))
    return counts.as_saved()


class _Trainer:
    """The treebank on the device, and the two steps that lead from one set of counts to the next."""

    def __init__(
        self,
        base: TreebankModel,
        derivations: list[Derivation],
        sentences: list[list[str]],
        device: torch.device,
        backend: Backend,
    ) -> None:
        self._backend = backend
        self._rules = LatentRules(base, device)
        self._words = LatentWords(base, device)
        self._parts = list(_parts(base, derivations, sentences, self._words, device))
        self._word_log_likelihood = _word_log_likelihood(base)
        # A top that stands for its own bottom passes its sub-symbol down.
        productions = list(base.treebank.counts)[: base.treebank.first_tag]
        passes_down = [production.parent.kind == "top" and not production.labels for production in productions]
        self._passes_down = torch.tensor(passes_down, device=device)

    def halved(self, counts: LatentCounts, generator: torch.Generator) -> LatentCounts:
        """Splits every sub-symbol in two, which share its counts equally but for some noise."""
        rules = counts.rules.repeat_interleave(2, 1).repeat_interleave(2, 2).repeat_interleave(2, 3) / 8
        # A unary rule has no right child to split.
        rules[self._rules.is_unary, 0] *= 2
        rules[self._rules.is_unary, 1:] = 0
        # Where a sub-symbol is passed down, each half goes only to the same half of the child.
        old_substates = counts.rules.shape[1]
        same_half = torch.eye(2, dtype=rules.dtype, device=rules.device).repeat(old_substates, old_substates)
        rules[self._passes_down] *= 2 * same_half[..., None]
        words = counts.words.repeat_interleave(2, 1) / 2
        return LatentCounts(rules=_noisy(rules, generator), words=_noisy(words, generator))

    def expected_counts(self, counts: LatentCounts) -> tuple[LatentCounts, float]:
        """One round of EM: the new counts, and the log-likelihood under the old, averaged over the grammars."""
        rule_table = self._rules.probabilities(counts.rules)
        word_tables = self._words.tables(counts.words)
        rule_counts = rule_table.new_zeros(())
        cell_counts = torch.zeros_like(word_tables.cell_counts)
        log_likelihood = self._word_log_likelihood
        for part in self._parts:
            leaves = Leaves(nodes=part.leaf_nodes, scores=word_tables.log_ratios(part.leaf_keys))
            posteriors = forest_posteriors(part.forest, rule_table, leaves, count=True, backend=self._backend)
            assert posteriors.counts is not None
            rule_counts = posteriors.counts.add_(rule_counts)
            cell_counts.index_add_(0, part.leaf_keys.cells, posteriors.nodes[part.leaf_nodes])
            log_likelihood += float(posteriors.log_partition.mean(1).sum())
        # The last row has the words that were kept out of the lexicon.
        return LatentCounts(rules=rule_counts, words=cell_counts[:-1]), log_likelihood


def _check_size(base: TreebankModel) -> None:
    if math.prod(rules_shape(base)) > MAX_LATENT_CELLS:
        options = base.treebank.options
        raise InputError(
            f"{base.treebank.first_tag:,} rules times {options.substates}³ sub-symbols times {options.grammars} "
            f"grammars is over the limit of {MAX_LATENT_CELLS:,}; lower substates, grammars, vertical or horizontal"
        )


def _parts(
    base: TreebankModel,
    derivations: list[Derivation],
    sentences: list[list[str]],
    latent_words: LatentWords,
    device: torch.device,
) -> Iterator[_Part]:
    """Forests are not padded, so the trees stay in their order, and are cut at every multiple of `_NODES_AT_ONCE`."""
    part_numbers = np.cumsum(list(map(len, derivations))) // _NODES_AT_ONCE
    for number in np.unique(part_numbers):
        members = np.flatnonzero(part_numbers == number)
        trees = forest_of(base.grammar, [derivations[index] for index in members], device)
        words = [word for index in members for word in sentences[index]]
        keys = latent_words.keys(words, torch.arange(len(words)), trees.leaf_steps - base.treebank.first_tag)
        yield _Part(forest=trees.forest, leaf_nodes=trees.leaf_nodes, leaf_keys=keys)


def _unsplit_counts(base: TreebankModel, device: torch.device) -> LatentCounts:
    """The treebank's counts, with one sub-symbol, for every grammar."""
    grammars = base.treebank.options.grammars
    rule_uses = torch.tensor(list(base.treebank.counts.values())[: base.treebank.first_tag], dtype=torch.float32)
    word_uses = base.lexicon.counts.values.float()
    return LatentCounts(
        rules=rule_uses.view(-1, 1, 1, 1, 1).expand(-1, 1, 1, 1, grammars).to(device),
        words=word_uses.view(-1, 1, 1).expand(-1, 1, grammars).to(device),
    )


def _word_log_likelihood(base: TreebankModel) -> float:
    """Under the whole symbols, which is what the sub-symbols' ratios multiply."""
    seen = base.lexicon.counts
    symbol_totals = seen.values.new_zeros(seen.width).index_add_(0, seen.columns, seen.values)
    log_probs = (seen.values / symbol_totals[seen.columns]).log()
    return float((seen.values * log_probs).sum())


def _noisy(counts: Tensor, generator: torch.Generator) -> Tensor:
    noise = torch.rand(counts.shape, generator=generator, dtype=torch.float32).to(counts.device)
    return counts * (1 + _NOISE * (2 * noise - 1))
