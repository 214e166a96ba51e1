"""Chart parsing with sparse rules (Kasami 1965, Younger 1967; Baker 1979 for the outside pass)."""

from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.chart import recurrence
from torchhmm.ops.chart.backtrace import backtrace
from torchhmm.ops.chart.recurrence import Recurrence
from torchhmm.ops.chart.types import ChartRules, Derivations, Posteriors, Weights, Words
from torchhmm.ops.semirings import Log, Max, Semiring


def chart_sum(semiring: Semiring, rules: ChartRules, weights: Weights, words: Words) -> Tensor:
    """[B, ...]: the sum over each sentence's derivations."""
    own = Recurrence(semiring, rules, words)
    return own.totals(own.fill(weights))


def max_chart(rules: ChartRules, weights: Weights, words: Words, *, backend: Backend = "auto") -> Tensor:
    """[S, spans]: the score of each symbol's best derivation of each span."""
    if use_fused(backend, words.scores):
        from torchhmm.ops.chart.cpu import best

        return best.max_chart(rules, weights, words)
    return Recurrence(Max(), rules, words).fill(weights)


def best_derivations(rules: ChartRules, weights: Weights, words: Words, *, backend: Backend = "auto") -> Derivations:
    if use_fused(backend, words.scores):
        from torchhmm.ops.chart.cpu import best

        return best.best_derivations(rules, weights, words)
    own = Recurrence(Max(), rules, words)
    return backtrace(rules, weights, own.spans, own.fill(weights))


def log_totals(rules: ChartRules, weights: Weights, words: Words, *, backend: Backend = "auto") -> Tensor:
    """[B]"""
    if use_fused(backend, words.scores):
        from torchhmm.ops.chart.cpu import sums

        if (posteriors := sums.sums(rules, weights, words, False)) is not None:
            return posteriors.log_partition
    return chart_sum(Log(), rules, weights, words)


def chart_posteriors(rules: ChartRules, weights: Weights, words: Words, *, backend: Backend = "auto") -> Posteriors:
    """All zeros for a sentence with no derivation."""
    if use_fused(backend, words.scores):
        from torchhmm.ops.chart.cpu import sums

        if (posteriors := sums.sums(rules, weights, words, True)) is not None:
            return posteriors
    return recurrence.posteriors(rules, weights, words)
