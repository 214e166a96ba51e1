"""Exact inference for batches of non-empty sentences under one binarised grammar."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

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
from torchhmm.parsing.grammar.compiled import Compiled, WordSteps
from torchhmm.parsing.inference.counting import count_parses
from torchhmm.parsing.inference.enumeration import ChartChoices
from torchhmm.parsing.inference.labelled_spans import SpanPosteriors, labelled_spans
from torchhmm.parsing.trees.tree import Tree

Sentences = Sequence[Sequence[str]]

# An inside and an outside chart of float64, and as much again to work in.
_BYTES_PER_CELL = 32


class ScoredTree(NamedTuple):
    tree: Tree
    log_prob: float


class Entries(NamedTuple):
    """The L ways in which a step can cover one of some words."""

    positions: ndarray
    """[L] int64, rising: the word."""
    steps: ndarray
    """[L] int64"""
    scores: ndarray
    """[L] float64 log scores."""


class ChartModel(ABC):
    """What a `Parser` parses with. A subclass says which steps cover which words, and how the model is saved."""

    def __init__(self, grammar: Binarised) -> None:
        self.grammar = grammar
        self.compiled = Compiled(grammar)
        self.device = torch.device("cpu")
        self._dtype = torch.float64
        self._step_parents = np.array([step.parent for step in grammar.steps], np.int64)

    @abstractmethod
    def entries(self, words: list[str]) -> Entries: ...

    @abstractmethod
    def tree_log_probs(self, trees: list[Tree], backend: Backend) -> list[float]: ...

    @abstractmethod
    def knows(self, word: str) -> bool: ...

    @abstractmethod
    def tags(self) -> Collection[str]:
        """The labels that can stand right above a word, and so be given to one; see `TaggedWord`."""

    @abstractmethod
    def metadata(self) -> dict[str, Any]:
        """The JSON of the model's file."""

    @abstractmethod
    def arrays(self) -> dict[str, ndarray]:
        """The arrays of the model's file."""

    def move_to(self, device: torch.device) -> None:
        self.device = device
        self._dtype = widest_float(torch.empty(0, device=device))

    def bytes_for(self, length: int) -> int:
        """The memory that a sentence of `length` words takes."""
        return _BYTES_PER_CELL * self.compiled.rules.symbols * length * (length + 1) // 2

    def parse(self, sentences: Sentences, backend: Backend) -> list[ScoredTree | None]:
        """Each sentence's best tree, or None if it has none."""
        words, steps = self.lexicalise(sentences)
        best = best_derivations(self.compiled.rules, self.weights(best=True), words, backend=backend)
        choices = np.split(best.choices.cpu().numpy(), Spans(words.lengths).firsts[1:-1])
        scores = best.scores.tolist()

        trees: list[ScoredTree | None] = []
        for index, word_steps in enumerate(self._word_steps(words, steps)):
            if scores[index] > -math.inf:
                sentence = sentences[index]
                derivation = self.compiled.derivation(choices[index], word_steps, len(sentence))
                trees.append(ScoredTree(tree=self.grammar.tree(derivation, sentence), log_prob=scores[index]))
            else:
                trees.append(None)
        return trees

    def parses(self, sentence: Sequence[str], backend: Backend) -> Iterator[ScoredTree]:
        """All the trees of one sentence, which may be empty, best first."""
        if sentence:
            (trees,) = self._listings([sentence], backend)
        else:
            trees = self._listing(np.zeros((self.compiled.rules.symbols, 0)), sentence, {})
        yield from trees

    def kbest(self, sentences: Sentences, k: int, backend: Backend) -> list[list[ScoredTree]]:
        """The first k trees that `parses` gives for each sentence."""
        return [list(islice(trees, k)) for trees in self._listings(sentences, backend)]

    def log_probs(self, sentences: Sentences, backend: Backend) -> list[float]:
        weights = self.weights(best=False)
        words, _ = self.lexicalise(sentences)
        return log_totals(self.compiled.rules, weights, words, backend=backend).tolist()

    def recognise(self, sentences: Sentences, backend: Backend) -> list[bool]:
        words, _ = self.lexicalise(sentences)
        best = best_derivations(self.compiled.rules, self.weights(best=True), words, backend=backend)
        return best.scores.isfinite().tolist()

    def count(self, sentences: Sentences, backend: Backend) -> list[int | float]:
        words, _ = self.lexicalise(sentences, exact=True)
        return count_parses(self.compiled, words, backend)

    def span_posteriors(self, sentences: Sentences, backend: Backend) -> list[SpanPosteriors]:
        words, _ = self.lexicalise(sentences)
        return labelled_spans(self.compiled, self.posteriors(words, backend, count=False), words.lengths)

    def empty_log_prob(self) -> float:
        """`log_probs` for the sentence of no words, which has no chart."""
        return self.compiled.empties.log_totals.get(self.grammar.start, -math.inf)

    def recognises_empty(self) -> bool:
        return self.grammar.start in self.compiled.empties.symbols

    def empty_count(self) -> int | float:
        count = self.compiled.empties.counts.get(self.grammar.start, 0)
        return count if isinstance(count, int) else math.inf

    def posteriors(self, words: Words, backend: Backend, *, count: bool = True) -> Posteriors:
        return chart_posteriors(self.compiled.rules, self.weights(best=False), words, count=count, backend=backend)

    def weights(self, *, best: bool, exact: bool = False) -> Weights:
        """The scores of the chart's rules. Each unary rule stands for its `best` chain, or else for all its chains."""
        compiled = self.compiled
        chain_scores = compiled.chains.best if best else compiled.chains.log_totals
        return Weights(
            binary=self._send(compiled.log_probs[compiled.binary], exact),
            unary=self._send(chain_scores[compiled.unary_cells], exact),
        )

    def lexicalise(self, sentences: Sentences, *, exact: bool = False) -> tuple[Words, ndarray]:
        """The sentences as the chart takes them, and the step of each of their entries."""
        entries = self.entries(list(chain.from_iterable(sentences)))
        words = Words(
            lengths=np.fromiter(map(len, sentences), np.int64),
            positions=entries.positions,
            symbols=self.compiled.bottom_rows[self._step_parents[entries.steps]],
            scores=self._send(entries.scores, exact),
        )
        return words, entries.steps

    def _listings(self, sentences: Sentences, backend: Backend) -> Iterator[Iterator[ScoredTree]]:
        """Each sentence's trees, best first. All the charts are filled at once, and come back in one copy."""
        # Rounded to float32, a cycle of rules could seem to gain, and the listing would go round it for ever.
        words, steps = self.lexicalise(sentences, exact=True)
        weights = self.weights(best=True, exact=True)
        charts = max_chart(self.compiled.rules, weights, words, backend=backend).cpu().numpy()
        sentence_charts = np.split(charts, Spans(words.lengths).firsts[1:-1], 1)
        return map(self._listing, sentence_charts, sentences, self._word_steps(words, steps))

    def _listing(self, chart: ndarray, sentence: Sequence[str], word_steps: WordSteps) -> Iterator[ScoredTree]:
        for score, derivation in self._choices.derivations(chart, len(sentence), word_steps):
            yield ScoredTree(tree=self.grammar.tree(derivation, sentence), log_prob=score)

    def _send(self, scores: ndarray, exact: bool) -> Tensor:
        """If the device has no float64, `exact` scores stay on the CPU, and others are rounded."""
        if exact and self._dtype != torch.float64:
            return torch.from_numpy(scores)
        return send(torch.from_numpy(scores).to(self._dtype), self.device)

    def _word_steps(self, words: Words, steps: ndarray) -> Iterator[WordSteps]:
        """One table for each sentence, from what `lexicalise` gives."""
        scores = words.scores.cpu().numpy()
        first_words = np.concatenate([[0], words.lengths.cumsum()])
        first_entries = words.positions.searchsorted(first_words)
        for first_word, (start, stop) in zip(first_words[:-1], pairwise(first_entries), strict=True):
            symbols = self._step_parents[steps[start:stop]]
            positions = words.positions[start:stop] - first_word
            keys = zip(symbols.tolist(), positions.tolist(), strict=True)
            values = zip(steps[start:stop].tolist(), scores[start:stop].tolist(), strict=True)
            yield dict(zip(keys, values, strict=True))

    @cached_property
    def _choices(self) -> ChartChoices:
        return ChartChoices(self.compiled)
