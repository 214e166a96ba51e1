"""Parsing with latent sub-symbols: the plain grammar prunes the chart, and the G latent ones score what is left.

The tree that is returned has the greatest product of its rules' posteriors under all the grammars (Petrov 2010). A
rule's *vote* is the mean over the grammars of its log posterior, so that is the tree with the greatest sum of votes.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chart.pruning import prune
from torchhmm.ops.chart.types import Words
from torchhmm.ops.forest import Forest, ForestPosteriors, Leaves, best_edges, forest_posteriors
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.inference.chart_model import ScoredTree, Sentences
from torchhmm.parsing.inference.labelled_spans import SpanPosteriors
from torchhmm.parsing.learned.forests import ScoredEdges, ScoredNodes, SentenceForest, forest_of
from torchhmm.parsing.learned.latent_counts import LatentCounts
from torchhmm.parsing.learned.latent_smoothing import LatentRules, LatentWords
from torchhmm.parsing.learned.treebank_model import TreebankModel, sum_runs

# The plain grammar's posterior below which a rule is dropped, and a second try for a sentence that lost every parse.
_LEAST_POSTERIORS = (1e-4, 1e-9)
# What one grammar's near-zero posterior can cost a rule that the others want.
_LEAST_VOTE = 1e-12
_FOREST_BYTES_PER_SPAN = 8192


class _PrunedBatch(NamedTuple):
    """The V nodes that the plain grammar keeps of a batch's charts."""

    forest: Forest
    """Its edges' rules are steps."""
    leaves: Leaves
    starts: ndarray
    """[V]"""
    widths: ndarray
    """[V]"""
    leaf_steps: ndarray
    """[V]; -1 for a node that is no leaf."""
    had_parse: list[bool]
    """For each sentence, before pruning."""


class LatentModel(TreebankModel):
    def __init__(self, base: TreebankModel, counts: LatentCounts) -> None:
        super().__init__(base.treebank, base.lexicon)
        self.counts = counts
        self._words = LatentWords(self, self.device)
        # Made on the CPU, whose sums have a fixed order, so that every process has the same probabilities.
        self._rule_table = LatentRules(self, self.device).probabilities(counts.rules)
        self._word_tables = self._words.tables(counts.words)

    def arrays(self) -> dict[str, ndarray]:
        return super().arrays() | self.counts.arrays()

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._words = LatentWords(self, device)
        self._rule_table = self._rule_table.to(device)
        self._word_tables = self._word_tables.to(device)

    def bytes_for(self, length: int) -> int:
        return super().bytes_for(length) + _FOREST_BYTES_PER_SPAN * length * (length + 1) // 2

    def parse(self, sentences: Sentences, backend: Backend) -> list[ScoredTree | None]:
        forests = self._forests(sentences, backend)
        derivations = {index: forest.best_derivation() for index, forest in enumerate(forests) if forest is not None}
        trees: list[ScoredTree | None] = [None] * len(sentences)
        if derivations:
            scores = self.score(list(derivations.values()), [sentences[index] for index in derivations], backend)
            for (index, derivation), score in zip(derivations.items(), scores, strict=True):
                trees[index] = ScoredTree(tree=self.grammar.tree(derivation, sentences[index]), log_prob=score)
        return trees

    def parses(self, sentence: Sequence[str], backend: Backend) -> Iterator[ScoredTree]:
        if not sentence:
            return
        (forest,) = self._forests([sentence], backend)
        if forest is None:
            return
        for derivation in forest.derivations():
            (score,) = self.score([derivation], [sentence], backend)
            yield ScoredTree(tree=self.grammar.tree(derivation, sentence), log_prob=score)

    def log_probs(self, sentences: Sentences, backend: Backend) -> list[float]:
        return [-math.inf if forest is None else forest.log_prob for forest in self._forests(sentences, backend)]

    def span_posteriors(self, sentences: Sentences, backend: Backend) -> list[SpanPosteriors]:
        forests = self._forests(sentences, backend)
        return [{} if forest is None else forest.labelled_spans(self.grammar) for forest in forests]

    def score(self, derivations: list[Derivation], sentences: Sentences, backend: Backend) -> list[float]:
        trees = forest_of(self.grammar, derivations, self.device)
        words = list(chain.from_iterable(sentences))
        log_ratios = self._log_ratios(words, torch.arange(len(words)), trees.leaf_steps)
        leaves = Leaves(nodes=trees.leaf_nodes, scores=log_ratios)
        posteriors = forest_posteriors(trees.forest, self._rule_table, leaves, backend=backend)
        # The leaves held only ratios, so the words' scores under their whole symbols are still to be added.
        word_scores = self.word_scores(np.concatenate(derivations), sentences)
        return (_mean_over_grammars(posteriors) + sum_runs(word_scores, list(map(len, sentences)))).tolist()

    def _forests(self, sentences: Sentences, backend: Backend, attempt: int = 0) -> list[SentenceForest | None]:
        """Each sentence's pruned and scored forest; None if it has no parse."""
        batch = self._pruned(sentences, _LEAST_POSTERIORS[attempt], backend)
        posteriors = forest_posteriors(batch.forest, self._rule_table, batch.leaves, backend=backend)
        nodes, edges = _voted(batch, posteriors, backend)
        first_nodes = batch.forest.first_nodes.tolist()
        roots = batch.forest.roots.tolist()

        forests: list[SentenceForest | None] = []
        for index, log_prob in enumerate(_mean_over_grammars(posteriors).tolist()):
            if log_prob > -math.inf:
                node_range = range(first_nodes[index], first_nodes[index + 1])
                forests.append(
                    SentenceForest(
                        root=roots[index], log_prob=log_prob, node_range=node_range, nodes=nodes, edges=edges
                    )
                )
            elif batch.had_parse[index] and attempt + 1 < len(_LEAST_POSTERIORS):
                forests += self._forests([sentences[index]], backend, attempt + 1)
            else:
                forests.append(None)
        return forests

    def _pruned(self, sentences: Sentences, least_posterior: float, backend: Backend) -> _PrunedBatch:
        rules = self.compiled.rules
        words, entry_steps = self.lexicalise(sentences)
        plain = self.posteriors(words, backend)
        forest, places = prune(rules, self.weights(best=False), words.lengths, plain, least_posterior, backend=backend)
        had_parse = plain.log_partition.isfinite().tolist()
        # The charts are most of the batch's memory.
        del plain

        # The leaves are the nodes over one word that match an entry of the lexicon.
        node_sentences, starts, widths, symbols = places.cpu().numpy().T
        first_words = words.lengths.cumsum() - words.lengths
        entries = _find_entries(words, first_words[node_sentences] + starts, symbols, rules.symbols)
        is_leaf = (widths == 1) & (entries >= 0)
        leaf_entries = entries[is_leaf]
        log_ratios = self._log_ratios(
            list(chain.from_iterable(sentences)),
            positions=torch.from_numpy(words.positions[leaf_entries]),
            steps=torch.from_numpy(entry_steps[leaf_entries]),
        )
        leaves = Leaves(
            nodes=torch.from_numpy(np.flatnonzero(is_leaf)).to(self.device),
            scores=log_ratios + words.scores[leaf_entries, None, None].float(),
        )
        return _PrunedBatch(
            forest=forest._replace(rules=self._steps_of_rules.to(self.device)[forest.rules]),
            leaves=leaves,
            starts=starts,
            widths=widths,
            leaf_steps=np.where(is_leaf, entry_steps[entries], -1),
            had_parse=had_parse,
        )

    def _log_ratios(self, words: list[str], positions: Tensor, steps: Tensor) -> Tensor:
        """[n, K, G]: `WordTables.log_ratios` for the words at `positions` [n], under the tags' `steps` [n]."""
        keys = self._words.keys(words, positions, steps - self.treebank.first_tag)
        return self._word_tables.log_ratios(keys)

    @cached_property
    def _steps_of_rules(self) -> Tensor:
        """The step of each chart rule, the binary ones first. In a treebank grammar, every chain is one step."""
        steps = self.compiled.binary.tolist()
        for rule in range(len(self.compiled.rules.unary)):
            chain_steps, _ = self.compiled.wrapping(rule)
            steps.append(chain_steps[0])
        return torch.tensor(steps, dtype=torch.int64)


def _find_entries(words: Words, positions: ndarray, symbols: ndarray, symbol_count: int) -> ndarray:
    """The entry of `words` that has each of the positions and symbols; -1 where there is none."""
    keys = words.positions * symbol_count + words.symbols
    wanted = positions * symbol_count + symbols
    order = keys.argsort()
    nearest = order[keys[order].searchsorted(wanted).clip(max=len(keys) - 1)]
    return np.where(keys[nearest] == wanted, nearest, -1)


def _voted(batch: _PrunedBatch, posteriors: ForestPosteriors, backend: Backend) -> tuple[ScoredNodes, ScoredEdges]:
    """Finds the tree with the most votes below each node, and brings the forest to the host."""
    forest = batch.forest
    node_posteriors = posteriors.nodes.sum(1)  # [V, G]
    edge_votes = _votes(posteriors.edges)
    leaf_votes = torch.full_like(node_posteriors[:, 0], -math.inf)
    leaf_votes.index_copy_(0, batch.leaves.nodes, _votes(node_posteriors[batch.leaves.nodes]))
    totals, best = best_edges(forest, edge_votes, leaf_votes, backend=backend)

    nodes = ScoredNodes(
        starts=batch.starts,
        widths=batch.widths,
        leaf_steps=batch.leaf_steps,
        posteriors=node_posteriors.mean(1).cpu().numpy(),
        best_totals=totals.cpu().numpy(),
        best_edges=best.cpu().numpy(),
    )
    # Stacked, so that the host waits once for all four.
    parents, lefts, rights, steps = (
        torch.stack([forest.parents, forest.lefts, forest.rights, forest.rules]).cpu().numpy()
    )
    edges = ScoredEdges(
        parents=parents,
        lefts=lefts,
        rights=rights,
        steps=steps,
        posteriors=posteriors.edges.mean(1).cpu().numpy(),
        votes=edge_votes.cpu().numpy(),
    )
    return nodes, edges


def _votes(posteriors: Tensor) -> Tensor:
    """[n], from [n, G]."""
    return posteriors.clamp(min=_LEAST_VOTE).log_().mean(1)


def _mean_over_grammars(posteriors: ForestPosteriors) -> ndarray:
    """[B]: the log of the mean of the grammars' probabilities."""
    log_probs = posteriors.log_partition.cpu().double()
    return (log_probs.logsumexp(1) - math.log(log_probs.shape[1])).numpy()
