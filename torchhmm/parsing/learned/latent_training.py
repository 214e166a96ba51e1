"""Learns sub-symbols by EM, halving every symbol in each round (Petrov and others 2006).

The G grammars differ only in the noise that parts the halves, and so end in different optima (Petrov 2010).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.forest import Forest, Leaves, forest_posteriors
from torchhmm.parsing.grammar.binarised import Binarised, Derivation
from torchhmm.parsing.learned.latent_counts import MAX_LATENT_CELLS, LatentCounts, LatentRules, LatentWords, shapes_for
from torchhmm.parsing.learned.treebank_model import TreebankModel
from torchhmm.storage.errors import InputError

_NOISE = 0.3
_NODES_AT_ONCE = 1 << 18


class Iteration(NamedTuple):
    number: int
    """From 1."""
    substates: int
    loss: float
    """The trees' negative log-likelihood in nats per word, averaged over the grammars."""

    def __str__(self) -> str:
        return f"iteration {self.number}: {self.substates} sub-symbols, loss {self.loss:.4f}"


def forest_of(grammar: Binarised, derivations: list[Derivation], device: torch.device) -> tuple[Forest, Tensor, Tensor]:
    """The derivations as a forest; and its leaves' nodes and steps, in the order of the words."""
    edges, leaves, levels = [], list[tuple[int, int]](), list[int]()
    for derivation in derivations:
        finished, own_leaves = list[int](), []
        for step in reversed(derivation):
            node, children = len(levels), [finished.pop() for _ in grammar.steps[step].children]
            levels.append(1 + max((levels[child] for child in children), default=0))
            finished.append(node)
            if children:
                edges.append((node, *[*children, -1][:2], step))
            else:
                own_leaves.append((node, step))
        leaves += reversed(own_leaves)
    firsts = torch.tensor(np.cumsum([0, *map(len, derivations)]), device=device)
    forest = Forest(
        firsts, firsts[1:] - 1, torch.tensor(levels, device=device), *torch.tensor(edges, device=device).T.contiguous()
    )
    nodes, steps = torch.tensor(leaves).unbind(1)
    return forest, nodes.to(device), steps


def train_latent(
    base: TreebankModel,
    derivations: list[Derivation],
    sentences: list[list[str]],
    seed: int,
    device: torch.device,
    backend: Backend,
    on_iteration: Callable[[Iteration], None],
) -> LatentCounts:
    options, first_tag = base.treebank.options, base.treebank.first_tag
    if math.prod(shapes_for(base)[0]) > MAX_LATENT_CELLS:
        raise InputError(
            f"{first_tag:,} rules times {options.substates}³ sub-symbols times {options.grammars} grammars is over the "
            f"limit of {MAX_LATENT_CELLS:,}; lower substates, grammars, vertical or horizontal"
        )
    rules, lexicon, parts = LatentRules(base, device), LatentWords(base, device), []
    groups = np.cumsum(list(map(len, derivations))) // _NODES_AT_ONCE
    for members in np.split(np.arange(len(derivations)), np.flatnonzero(np.diff(groups)) + 1):
        forest, nodes, steps = forest_of(base.grammar, [derivations[index] for index in members], device)
        words = [word for index in members for word in sentences[index]]
        parts.append((forest, nodes, lexicon.keys(words, torch.arange(len(words)), steps - first_tag)))
    word_count, of_words = sum(map(len, sentences)), _word_log_likelihood(base)

    seen = torch.tensor(list(base.treebank.counts.values())[:first_tag], dtype=torch.float32)
    whole = (seen.view(-1, 1, 1, 1, 1), base.lexicon.counts.values.float().view(-1, 1, 1))
    counts = LatentCounts(*(own.expand(*own.shape[:-1], options.grammars).to(device) for own in whole))
    # A top that stands for its own bottom passes its sub-symbol down.
    passes_down = torch.tensor(
        [own.parent.kind == "top" and not own.labels for own in base.treebank.productions[:first_tag]]
    )
    chance, number = torch.Generator().manual_seed(seed), 0
    while counts.words.shape[1] < options.substates:
        counts = _halved(counts, rules.is_unary, passes_down.to(device), chance)
        for _ in range(options.iterations):
            table, tables, total = rules(counts.rules), lexicon.tables(counts.words), of_words
            of_rules, of_cells = table.new_zeros(()), torch.zeros_like(tables[0])
            for forest, nodes, keys in parts:
                found = forest_posteriors(
                    forest, table, Leaves(nodes, lexicon.log_ratios(tables, keys)), count=True, backend=backend
                )
                assert found.counts is not None
                of_rules = found.counts.add_(of_rules)
                of_cells.index_add_(0, keys.cells, found.nodes[nodes])
                total += float(found.log_partition.mean(1).sum())
            counts, number = LatentCounts(of_rules, of_cells[:-1]), number + 1
            on_iteration(Iteration(number, table.shape[1], -total / word_count))
    return counts.as_saved()


def _word_log_likelihood(base: TreebankModel) -> float:
    """Under the whole symbols, which is what the sub-symbols' ratios multiply."""
    seen = base.lexicon.counts
    totals = seen.values.new_zeros(seen.width).index_add_(0, seen.columns, seen.values)
    return float((seen.values * (seen.values / totals[seen.columns]).log()).sum())


def _halved(counts: LatentCounts, is_unary: Tensor, passes_down: Tensor, chance: torch.Generator) -> LatentCounts:
    def noisy(table: Tensor) -> Tensor:
        noise = torch.rand(table.shape, generator=chance, dtype=torch.float32).to(table.device)
        return table * (1 + _NOISE * (2 * noise - 1))

    rules = counts.rules.repeat_interleave(2, 1).repeat_interleave(2, 2).repeat_interleave(2, 3) / 8
    rules[is_unary, 0] *= 2
    rules[is_unary, 1:] = 0
    halves = torch.arange(rules.shape[1], device=rules.device) % 2
    rules[passes_down] *= 2 * (halves[:, None] == halves)[..., None]
    return LatentCounts(noisy(rules), noisy(counts.words.repeat_interleave(2, 1) / 2))
