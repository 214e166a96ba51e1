"""Chart parsing with sparse rules (Kasami 1965, Younger 1967; Baker 1979 for the outside pass).

These entry points choose between `torch_path` and the kernels in `cpu`, and so does `pruning`.
`types` describes their arguments, and `spans` numbers the spans of a batch.
"""

from torch import Tensor

from torchhmm.ops.backend import Backend, use_fused
from torchhmm.ops.chart.torch_path import best as torch_best
from torchhmm.ops.chart.torch_path import sums as torch_sums
from torchhmm.ops.chart.torch_path.recurrence import Recurrence
from torchhmm.ops.chart.types import ChartRules, Derivations, Posteriors, Weights, Words
from torchhmm.ops.semirings import Semiring


def chart_sum(semiring: Semiring, rules: ChartRules, weights: Weights, words: Words) -> Tensor:
    """[B, ...]: the semiring's sum over each sentence's derivations."""
    recurrence = Recurrence(semiring, rules, words)
    return recurrence.totals(recurrence.fill(weights))


def max_chart(rules: ChartRules, weights: Weights, words: Words, *, backend: Backend = "auto") -> Tensor:
    """[S, spans]: the score of each symbol's best derivation of each span."""
    if use_fused(backend, words.scores):
        from torchhmm.ops.chart.cpu import best

        return best.max_chart(rules, weights, words)
    return torch_best.max_chart(rules, weights, words)


def best_derivations(rules: ChartRules, weights: Weights, words: Words, *, backend: Backend = "auto") -> Derivations:
    """The best derivation of each sentence. Ties go to the earlier rule, and then to the earlier split point."""
    if use_fused(backend, words.scores):
        from torchhmm.ops.chart.cpu import best

        return best.best_derivations(rules, weights, words)
    return torch_best.best_derivations(rules, weights, words)


def log_totals(rules: ChartRules, weights: Weights, words: Words, *, backend: Backend = "auto") -> Tensor:
    """[B]: the log of the summed scores of each sentence's derivations."""
    if use_fused(backend, words.scores):
        from torchhmm.ops.chart.cpu import sums

        posteriors = sums.inside_outside(rules, weights, words, totals_only=True)
        if posteriors is not None:
            return posteriors.log_partition
    return torch_sums.log_totals(rules, weights, words)


def chart_posteriors(
    rules: ChartRules,
    weights: Weights,
    words: Words,
    *,
    count: bool = True,
    rough: bool = False,
    backend: Backend = "auto",
) -> Posteriors:
    """How likely each symbol is over each span, and each rule's expected uses; zeros where there is no derivation.

    Without `count` the uses may be left out. With `rough`, the torch path works in float32.
    """
    if use_fused(backend, words.scores):
        from torchhmm.ops.chart.cpu import sums

        posteriors = sums.inside_outside(rules, weights, words, totals_only=False)
        if posteriors is not None:
            return posteriors
    return torch_sums.posteriors(rules, weights, words, rough=rough, count=count)
