"""Exact inference for batches of non-empty sentences under one binarised grammar."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chart import best_derivations, chart_posteriors, log_totals, max_chart
from torchhmm.ops.chart.spans import Spans
from torchhmm.ops.chart.types import Posteriors, Weights, Words
from torchhmm.ops.numerics import widest_float
from torchhmm.ops.transfer import send
from torchhmm.parsing.grammar.binarised import Binarised
from torchhmm.parsing.grammar.compiled import Compiled
from torchhmm.parsing.inference.counting import count_parses
from torchhmm.parsing.inference.enumeration import ChartChoices
from torchhmm.parsing.trees.tree import Tree

Sentences = Sequence[Sequence[str]]
Found = tuple[Tree, float]
"""With its log-probability."""
SpanPosteriors = dict[tuple[str, int, int], float]


class ChartModel(ABC):
    def __init__(self, grammar: Binarised) -> None:
        self.grammar, self.compiled, self.device = grammar, Compiled(grammar), torch.device("cpu")
        self._dtype = torch.float64
        self._parents = np.array([step.parent for step in grammar.steps], np.int64)

    @abstractmethod
    def entries(self, words: list[str]) -> tuple[ndarray, ndarray, ndarray]:
        """The steps that can cover the words: rising positions, steps and log scores."""

    @abstractmethod
    def tree_log_probs(self, trees: list[Tree], backend: Backend) -> list[float]: ...

    @abstractmethod
    def knows(self, word: str) -> bool: ...

    @abstractmethod
    def metadata(self) -> dict[str, Any]: ...

    @abstractmethod
    def arrays(self) -> dict[str, ndarray]: ...

    def move_to(self, device: torch.device) -> None:
        self.device, self._dtype = device, widest_float(torch.empty(0, device=device))

    def bytes_for(self, length: int) -> int:
        """An inside and an outside chart, and as much again to work in."""
        return 32 * self.compiled.rules.symbols * length * (length + 1) // 2

    def parse(self, sentences: Sentences, backend: Backend) -> list[Found | None]:
        words, steps = self.lexicalise(sentences)
        scores, choices = best_derivations(self.compiled.rules, self.weights(best=True), words, backend=backend)
        tables = np.split(choices.cpu().numpy(), Spans(words.lengths).firsts[1:-1])
        found: list[Found | None] = []
        for tokens, score, table, lexical in zip(
            sentences, scores.tolist(), tables, self._lexical_tables(words, steps), strict=True
        ):
            derivation = partial(self.compiled.derivation, table, lexical, len(tokens))
            found.append((self.grammar.tree(derivation(), tokens), score) if score > -np.inf else None)
        return found

    def parses(self, tokens: Sequence[str], backend: Backend) -> Iterator[Found]:
        """Of one sentence, which may be empty."""
        chart, lexical = np.zeros((self.compiled.rules.symbols, 0)), {}
        if tokens:
            # Rounded to float32, a cycle of rules could seem to gain, and the listing would go round it for ever.
            words, steps = self.lexicalise([tokens], exact=True)
            weights = self.weights(best=True, exact=True)
            chart = max_chart(self.compiled.rules, weights, words, backend=backend).cpu().numpy()
            (lexical,) = self._lexical_tables(words, steps)
        for score, derivation in self._choices.derivations(chart, len(tokens), lexical):
            yield self.grammar.tree(derivation, tokens), score

    def empty_log_prob(self) -> float:
        return self.compiled.empties.log_totals.get(self.grammar.start, -math.inf)

    def log_probs(self, sentences: Sentences, backend: Backend) -> list[float]:
        return log_totals(
            self.compiled.rules, self.weights(best=False), self.lexicalise(sentences)[0], backend=backend
        ).tolist()

    def recognise(self, sentences: Sentences, backend: Backend) -> list[bool]:
        found = best_derivations(
            self.compiled.rules, self.weights(best=True), self.lexicalise(sentences)[0], backend=backend
        )
        return found.scores.isfinite().tolist()

    def count(self, sentences: Sentences, backend: Backend) -> list[int | float]:
        return count_parses(self.compiled, self.lexicalise(sentences, exact=True)[0], backend)

    def span_posteriors(self, sentences: Sentences, backend: Backend) -> list[SpanPosteriors]:
        compiled, words = self.compiled, self.lexicalise(sentences)[0]
        found, spans = self.posteriors(words, backend), Spans(words.lengths).table().tolist()
        inside, marginals = found.inside.cpu().numpy(), found.marginals.cpu().numpy()
        totals: list[SpanPosteriors] = [defaultdict(float) for _ in sentences]

        def add(labels: tuple[str, ...], places: ndarray, masses: ndarray) -> None:
            for span, mass in zip(places[masses > 0].tolist(), masses[masses > 0].tolist(), strict=True):
                sentence, start, width = spans[span]
                for label in labels:
                    totals[sentence][label, start, start + width] += mass

        # All the steps of a bottom open the same brackets.
        bottoms = {self.grammar.steps[index].parent: index for index in [*compiled.binary, *compiled.lexical]}
        for symbol, index in bottoms.items():
            add(self.grammar.steps[index].labels, np.arange(len(spans)), marginals[compiled.bottom_rows[symbol]])
        # A link's parent may stand anywhere in a chain, so its outside score is summed over the chain's tops.
        rows, used = compiled.rows[compiled.tops], marginals[compiled.rows[compiled.tops]] > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            of_tops = np.where(used, np.log(marginals[rows]) - inside[rows], -np.inf)
        outside = {}
        for link, weight in zip(compiled.links, compiled.link_weights(compiled.empties.log_totals), strict=True):
            if link.parent not in outside:
                chains = compiled.total_chains[:, compiled.places[link.parent]]
                places = used[chains > -np.inf].any(0).nonzero()[0]
                outside[link.parent] = (
                    places,
                    np.logaddexp.reduce(of_tops[chains > -np.inf][:, places] + chains[chains > -np.inf, None]),
                )
            places, scores = outside[link.parent]
            add(
                self.grammar.steps[link.step].labels,
                places,
                np.exp(scores + weight + inside[compiled.rows[link.child], places]),
            )
        return list(map(dict, totals))

    def posteriors(self, words: Words, backend: Backend) -> Posteriors:
        return chart_posteriors(self.compiled.rules, self.weights(best=False), words, backend=backend)

    def weights(self, *, best: bool, exact: bool = False) -> Weights:
        """With each unary rule standing for its best chain, or for all of them."""
        compiled = self.compiled
        chains = compiled.best_chains if best else compiled.total_chains
        return Weights(
            binary=self._send(compiled.log_probs[compiled.binary], exact),
            unary=self._send(chains[compiled.chains], exact),
        )

    def lexicalise(self, sentences: Sentences, *, exact: bool = False) -> tuple[Words, ndarray]:
        """Also each entry's step."""
        positions, steps, scores = self.entries(list(chain.from_iterable(sentences)))
        lengths, rows = np.fromiter(map(len, sentences), np.int64), self.compiled.bottom_rows[self._parents[steps]]
        return Words(lengths, positions, rows, self._send(scores, exact)), steps

    def _send(self, scores: ndarray, exact: bool) -> Tensor:
        """If the device has no float64, `exact` scores stay on the CPU, and others are rounded."""
        if exact and self._dtype != torch.float64:
            return torch.from_numpy(scores)
        return send(torch.from_numpy(scores).to(self._dtype), self.device)

    def _lexical_tables(self, words: Words, steps: ndarray) -> Iterator[dict[tuple[int, int], tuple[int, float]]]:
        """For each sentence, the step and the score of (symbol, position)."""
        firsts, scores = np.concatenate([[0], words.lengths.cumsum()]), words.scores.cpu().numpy()
        for first, (start, stop) in zip(firsts, pairwise(words.positions.searchsorted(firsts)), strict=False):
            keys = zip(
                self._parents[steps[start:stop]].tolist(), (words.positions[start:stop] - first).tolist(), strict=True
            )
            yield dict(
                zip(keys, zip(steps[start:stop].tolist(), scores[start:stop].tolist(), strict=True), strict=True)
            )

    @cached_property
    def _choices(self) -> ChartChoices:
        return ChartChoices(self.compiled)
