"""Parsing with latent sub-symbols: the plain grammar prunes the chart, and the latent ones score what is left.

The tree that is returned has the greatest product of its rules' posteriors under all the grammars (Petrov 2010).
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chart.pruning import prune
from torchhmm.ops.forest import ForestPosteriors, Leaves, best_edges, forest_posteriors
from torchhmm.parsing.grammar.binarised import Derivation
from torchhmm.parsing.inference.chart_model import Found, Sentences, SpanPosteriors
from torchhmm.parsing.inference.enumeration import Choices, best_first
from torchhmm.parsing.learned.latent_counts import LatentCounts, LatentRules, LatentWords
from torchhmm.parsing.learned.latent_training import forest_of
from torchhmm.parsing.learned.treebank_model import TreebankModel

# The plain grammar's posterior below which a rule is dropped, and a second try for a sentence that lost every parse.
_LEAST_POSTERIORS = (1e-4, 1e-9)
# What one grammar's near-zero posterior can cost a rule that the others want.
_LEAST_VOTE = 1e-12
_FOREST_BYTES_PER_SPAN = 8192


class _Scored(NamedTuple):
    """One sentence's view of its batch's forest, on the host."""

    root: int
    log_prob: float
    nodes: range
    tables: "_Tables"


class _Tables(NamedTuple):
    places: ndarray
    """[V, 4], as in `Pruned.nodes`."""
    leaf_steps: ndarray
    """[V]; -1 for other nodes."""
    node_posteriors: ndarray
    totals: ndarray
    best: ndarray
    edges: ndarray
    """[E, 4]: parent, left, right and step."""
    edge_posteriors: ndarray
    votes: ndarray


class LatentModel(TreebankModel):
    def __init__(self, base: TreebankModel, counts: LatentCounts) -> None:
        super().__init__(base.treebank, base.lexicon)
        self.counts = counts
        # Made on the CPU, whose sums have a fixed order, so that every process has the same probabilities.
        self._words, self._table = LatentWords(self, self.device), LatentRules(self, self.device)(counts.rules)
        self._word_tables = self._words.tables(counts.words)

    def arrays(self) -> dict[str, ndarray]:
        return super().arrays() | self.counts.arrays()

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._words, self._table = LatentWords(self, device), self._table.to(device)
        self._word_tables = tuple(table.to(device) for table in self._word_tables)

    def bytes_for(self, length: int) -> int:
        return super().bytes_for(length) + _FOREST_BYTES_PER_SPAN * length * (length + 1) // 2

    def parse(self, sentences: Sentences, backend: Backend) -> list[Found | None]:
        derivations = {
            index: _best_derivation(own) for index, own in enumerate(self._score_forests(sentences, backend)) if own
        }
        scores = (
            self.score(list(derivations.values()), [sentences[index] for index in derivations], backend)
            if derivations
            else []
        )
        trees = (self.grammar.tree(derivation, sentences[index]) for index, derivation in derivations.items())
        found = dict(zip(derivations, zip(trees, scores, strict=True), strict=True))
        return list(map(found.get, range(len(sentences))))

    def parses(self, tokens: Sequence[str], backend: Backend) -> Iterator[Found]:
        if not tokens or (scored := self._score_forests([tokens], backend)[0]) is None:
            return
        tables = scored.tables
        edges, totals = tables.edges, np.append(tables.totals, np.float32(0))
        scores = totals[edges[:, 1]] + totals[edges[:, 2]] + tables.votes

        def choices_of(node: int) -> Choices:
            if tables.leaf_steps[node] >= 0:
                return Choices([0.0], lambda _: (int(tables.leaf_steps[node]), []))
            own = range(*edges[:, 0].searchsorted([node, node + 1]))
            ranked = sorted((edge for edge in own if scores[edge] > -np.inf), key=lambda edge: -scores[edge])
            listed = edges[ranked].tolist()
            return Choices(
                scores[ranked].tolist(),
                lambda rank: (listed[rank][3], [child for child in listed[rank][1:3] if child >= 0]),
            )

        for _, derivation in best_first(scored.root, choices_of):
            yield self.grammar.tree(derivation, tokens), self.score([derivation], [tokens], backend)[0]

    def log_probs(self, sentences: Sentences, backend: Backend) -> list[float]:
        return [-math.inf if own is None else own.log_prob for own in self._score_forests(sentences, backend)]

    def span_posteriors(self, sentences: Sentences, backend: Backend) -> list[SpanPosteriors]:
        return [{} if own is None else self._labelled_spans(own) for own in self._score_forests(sentences, backend)]

    def score(self, derivations: list[Derivation], sentences: Any, backend: Backend) -> list[float]:
        forest, nodes, steps = forest_of(self.grammar, derivations, self.device)
        words = list(chain.from_iterable(sentences))
        of_words = np.add.reduceat(
            self.word_scores(np.concatenate(derivations), sentences), np.cumsum([0, *map(len, sentences)])[:-1]
        )
        leaves = Leaves(nodes, self._log_ratios(words, torch.arange(len(words)), steps))
        return (
            _mean_over_grammars(forest_posteriors(forest, self._table, leaves, backend=backend)) + of_words
        ).tolist()

    def _log_ratios(self, words: list[str], positions: Tensor, steps: Tensor) -> Tensor:
        return self._words.log_ratios(
            self._word_tables, self._words.keys(words, positions, steps - self.treebank.first_tag)
        )

    def _score_forests(self, sentences: Sentences, backend: Backend, attempt: int = 0) -> list[_Scored | None]:
        words, steps = self.lexicalise(sentences)
        coarse = self.posteriors(words, backend)
        forest, places = prune(
            self.compiled.rules,
            self.weights(best=False),
            words.lengths,
            coarse,
            _LEAST_POSTERIORS[attempt],
            backend=backend,
        )
        forest = forest._replace(rules=self._steps_of_rules.to(self.device)[forest.rules])
        is_possible = coarse.log_partition.isfinite().tolist()
        del coarse

        # The leaves are the nodes that match an entry of the lexicon.
        host, symbols = places.cpu().numpy(), self.compiled.rules.symbols
        keys = words.positions * symbols + words.symbols
        order = keys.argsort()
        wanted = ((words.lengths.cumsum() - words.lengths)[host[:, 0]] + host[:, 1]) * symbols + host[:, 3]
        entries = order[keys[order].searchsorted(wanted).clip(max=len(keys) - 1)]
        is_leaf = (host[:, 2] == 1) & (keys[entries] == wanted)
        nodes, own = torch.from_numpy(is_leaf.nonzero()[0]).to(self.device), entries[is_leaf]
        ratios = self._log_ratios(
            list(chain.from_iterable(sentences)), *(torch.from_numpy(part[own]) for part in (words.positions, steps))
        )
        found = forest_posteriors(
            forest, self._table, Leaves(nodes, ratios + words.scores[own, None, None].float()), backend=backend
        )

        of_nodes, votes = found.nodes.sum(1), _votes(found.edges)
        of_leaves = torch.full_like(of_nodes[:, 0], -math.inf).index_copy_(0, nodes, _votes(of_nodes[nodes]))
        totals, best = best_edges(forest, votes, of_leaves, backend=backend)
        tensors = of_nodes.mean(1), totals, best, torch.stack(forest[3:], 1), found.edges.mean(1), votes
        tables = _Tables(host, np.where(is_leaf, steps[entries], -1), *(tensor.cpu().numpy() for tensor in tensors))
        bounds = forest.first_nodes.tolist()
        scored = [
            _Scored(root, log_prob, range(*bounds[index : index + 2]), tables) if log_prob > -math.inf else None
            for index, (root, log_prob) in enumerate(
                zip(forest.roots.tolist(), _mean_over_grammars(found).tolist(), strict=True)
            )
        ]
        for index, result in enumerate(scored):
            if result is None and is_possible[index] and attempt + 1 < len(_LEAST_POSTERIORS):
                (scored[index],) = self._score_forests([sentences[index]], backend, attempt + 1)
        return scored

    @cached_property
    def _steps_of_rules(self) -> Tensor:
        chains = [self.compiled.wrapping(rule)[0][0] for rule in range(len(self.compiled.rules.unary))]
        return torch.tensor([*self.compiled.binary.tolist(), *chains], dtype=torch.int64)

    def _labelled_spans(self, scored: _Scored) -> SpanPosteriors:
        tables, nodes = scored.tables, np.array(scored.nodes)
        edges, leaves = (
            slice(*tables.edges[:, 0].searchsorted([nodes[0], nodes[-1] + 1])),
            nodes[tables.leaf_steps[nodes] >= 0],
        )
        owners = np.concatenate([tables.edges[edges, 0], leaves])
        steps = np.concatenate([tables.edges[edges, 3], tables.leaf_steps[leaves]])
        masses = np.concatenate([tables.edge_posteriors[edges], tables.node_posteriors[leaves]])
        totals: SpanPosteriors = defaultdict(float)
        for (start, width), step, mass in zip(
            tables.places[owners, 1:3].tolist(), steps.tolist(), masses.tolist(), strict=True
        ):
            for label in self.grammar.steps[step].labels if mass > 0 else ():
                totals[label, start, start + width] += mass
        return dict(totals)


def _votes(posteriors: Tensor) -> Tensor:
    """[n], from [n, G]."""
    return posteriors.clamp(min=_LEAST_VOTE).log_().mean(1)


def _mean_over_grammars(found: ForestPosteriors) -> ndarray:
    return (found.log_partition.cpu().double().logsumexp(1) - math.log(found.log_partition.shape[1])).numpy()


def _best_derivation(scored: _Scored) -> Derivation:
    tables, derivation, waiting = scored.tables, [], [scored.root]
    while waiting:
        node = waiting.pop()
        if tables.best[node] < 0:
            derivation.append(int(tables.leaf_steps[node]))
        else:
            _, left, right, step = tables.edges[tables.best[node]].tolist()
            derivation.append(step)
            waiting += [left] if right < 0 else [right, left]
    return derivation
