"""Exact numbers of parses, however large."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.chart import best_derivations, chart_sum, log_totals
from torchhmm.ops.chart.types import Weights, Words
from torchhmm.ops.semirings import Semiring
from torchhmm.parsing.grammar.closure import INFINITE, checked_count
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
    rules, words = compiled.rules, words._replace(scores=torch.zeros_like(words.scores))
    chains = list(map(checked_count, compiled.chain_counts[compiled.chains].tolist()))
    finite = [0 if own is INFINITE else own for own in chains]

    def weights(unary: list[Any], dtype: torch.dtype = words.scores.dtype) -> Weights:
        return Weights(words.scores.new_zeros(len(rules.binary)), words.scores.new_tensor(unary, dtype=dtype))

    is_infinite = [False] * len(words.lengths)
    if INFINITE in chains:
        # The best score is then the most cycles that any one parse passes.
        cycles = best_derivations(rules, weights([own is INFINITE for own in chains]), words, backend=backend).scores
        is_infinite = (cycles > 0).tolist()
    logs = log_totals(
        rules, weights([math.log(own) if own else -math.inf for own in finite]), words, backend=backend
    ).tolist()
    largest = max(-math.inf if endless else own for own, endless in zip(logs, is_infinite, strict=True))
    if largest < _LOG_ROUNDABLE:
        counts = [round(math.exp(min(own, _LOG_ROUNDABLE))) for own in logs]
    else:
        # The Chinese remainder theorem, over enough primes to exceed the largest count.
        counts, modulus, primes = [0] * len(logs), 1, _primes()
        while math.log(modulus) < largest + 1:
            prime = next(primes)
            residues = chart_sum(
                Modular(prime), rules, weights([own % prime for own in finite], torch.int64), words
            ).tolist()
            inverse = pow(modulus, -1, prime)
            counts = [
                known + modulus * ((residue - known) * inverse % prime)
                for known, residue in zip(counts, residues, strict=True)
            ]
            modulus *= prime
    return [math.inf if endless else own for own, endless in zip(counts, is_infinite, strict=True)]


def _primes() -> Iterator[int]:
    return (odd for odd in count(2**31 - 1, -2) if all(odd % factor for factor in range(3, math.isqrt(odd) + 1, 2)))
