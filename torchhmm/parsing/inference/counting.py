"""Exact numbers of parses, however large.

A pass in the log semiring says how large the counts are. Small ones are read off their logarithms. Large ones are
counted modulo several primes, and put together by the Chinese remainder theorem.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import count

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chart import best_derivations, chart_sum, log_totals
from torchhmm.ops.chart.types import ChartRules, Weights, Words
from torchhmm.ops.semirings import Semiring
from torchhmm.parsing.grammar.closure import INFINITE, check_count_size
from torchhmm.parsing.grammar.compiled import Compiled

# Below this, a count's logarithm has digits to spare.
_LOG_ROUNDABLE = math.log(1e9)


class Modular(Semiring):
    """Counts modulo a prime below 2³¹. Whole numbers lift to themselves, and any finite score to 1."""

    def __init__(self, prime: int) -> None:
        self._prime = prime

    def lift(self, scores: Tensor) -> Tensor:
        return scores.isfinite().long() if scores.is_floating_point() else scores

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).remainder_(self._prime)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.sum(dim).remainder_(self._prime)


def count_parses(compiled: Compiled, words: Words, backend: Backend) -> list[int | float]:
    """A whole number for each sentence, or infinity."""
    rules = compiled.rules
    words = words._replace(scores=torch.zeros_like(words.scores))
    chain_counts = compiled.chains.counts[compiled.unary_cells].tolist()
    for chain_count in chain_counts:
        check_count_size(chain_count)

    is_endless = [False] * len(words.lengths)
    if INFINITE in chain_counts:
        # With these scores, the best one is the most cycles that any one parse passes.
        cycle_marks = [1.0 if chain_count is INFINITE else 0.0 for chain_count in chain_counts]
        best = best_derivations(rules, _weights(rules, words, cycle_marks), words, backend=backend)
        is_endless = (best.scores > 0).tolist()

    finite_chains = [0 if chain_count is INFINITE else chain_count for chain_count in chain_counts]
    log_chains = [math.log(chain_count) if chain_count else -math.inf for chain_count in finite_chains]
    log_counts = log_totals(rules, _weights(rules, words, log_chains), words, backend=backend).tolist()
    log_counts = [-math.inf if endless else log for log, endless in zip(log_counts, is_endless, strict=True)]
    if max(log_counts) < _LOG_ROUNDABLE:
        counts = [round(math.exp(log_count)) for log_count in log_counts]
    else:
        counts = _count_by_remainders(rules, words, finite_chains, max(log_counts))
    return [math.inf if endless else number for number, endless in zip(counts, is_endless, strict=True)]


def _count_by_remainders(rules: ChartRules, words: Words, chain_counts: list[int], log_largest: float) -> list[int]:
    """Takes one more prime until their product exceeds the largest count."""
    counts = [0] * len(words.lengths)
    modulus = 1
    primes = _primes()
    while math.log(modulus) < log_largest + 1:
        prime = next(primes)
        weights = _weights(rules, words, [chain_count % prime for chain_count in chain_counts], torch.int64)
        remainders = chart_sum(Modular(prime), rules, weights, words).tolist()
        # Adding a multiple of the modulus leaves the earlier remainders as they are.
        inverse = pow(modulus, -1, prime)
        for index, remainder in enumerate(remainders):
            counts[index] += modulus * ((remainder - counts[index]) * inverse % prime)
        modulus *= prime
    return counts


def _weights(rules: ChartRules, words: Words, unary: Sequence[float], dtype: torch.dtype | None = None) -> Weights:
    """These values for the unary rules, by default in the type of the words' scores; and 0 for every binary rule."""
    return Weights(
        binary=words.scores.new_zeros(len(rules.binary)),
        unary=words.scores.new_tensor(unary, dtype=dtype or words.scores.dtype),
    )


def _primes() -> Iterator[int]:
    """Those below 2³¹, largest first."""
    for candidate in count(2**31 - 1, -2):
        if all(candidate % factor for factor in range(3, math.isqrt(candidate) + 1, 2)):
            yield candidate
