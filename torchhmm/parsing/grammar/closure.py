"""Sums over chains of unary links, cycles included, by Lehmann's (1977) elimination.

Each result is a table [parents, symbols], whose cell (A, B) covers all the chains from A down to B, of any length. The
parents are the first symbols, and each has the chain of no links to itself.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.semirings import Log, Max, Semiring
from torchhmm.storage.errors import InputError

MAX_CLOSURE_CELLS = 1 << 26
_MAX_COUNT_BITS = 10_000
# A cycle whose log-probability is not below this counts as certain.
_CERTAIN_CYCLE = -1e-12


class Infinite:
    """A count that no sum or product changes. It is only ever multiplied by counts above zero."""

    def __add__(self, other: "Count") -> "Infinite":
        return self

    __radd__ = __mul__ = __rmul__ = __add__


INFINITE = Infinite()

Count = int | Infinite


class LinkGraph(NamedTuple):
    parent_names: Sequence[str]
    symbol_count: int
    cells: Sequence[tuple[int, int]]
    """The parent and the child of each link. Several links may have the same."""


class _Pivot(NamedTuple):
    """One round of the elimination, which adds the chains that pass through `symbol`."""

    symbol: int
    above: ndarray
    """The symbols that are known to reach it."""
    below: ndarray
    """The symbols that it is known to reach."""
    has_cycle: bool


def close_scores(semiring: Max | Log, graph: LinkGraph, scores: Sequence[float]) -> ndarray:
    """The log score of the best chain, or of all chains together, given the links' log scores."""
    table = np.full(_checked_shape(graph), LOG_ZERO)
    for cell, score in zip(graph.cells, scores, strict=True):
        table[cell] = score if table[cell] == LOG_ZERO else _plus(semiring, table[cell], score)

    for symbol, above, below, has_cycle in _pivots(graph):
        cycles = _repeated(semiring, table[symbol, symbol], graph.parent_names[symbol]) if has_cycle else semiring.one
        onwards = _times(semiring, table[symbol, below], np.array(cycles))
        through = _times(semiring, table[above, symbol, None], onwards)
        cells = np.ix_(above, below)
        table[cells] = _plus(semiring, table[cells], through)

    diagonal = np.diag_indices(len(table))
    table[diagonal] = _plus(semiring, table[diagonal], np.full(len(table), semiring.one))
    return table


def close_counts(graph: LinkGraph, counts: Sequence[Count]) -> ndarray:
    """The exact number of chains, given the number of ways to take each link.

    A tensor cannot hold whole numbers of any size, so these are Python's, with its own sum and product.
    """
    table = np.zeros(_checked_shape(graph), object)
    for cell, count in zip(graph.cells, counts, strict=True):
        table[cell] += count

    for symbol, above, below, has_cycle in _pivots(graph):
        cycles = INFINITE if has_cycle else 1
        table[np.ix_(above, below)] += table[above, symbol, None] * (table[symbol, below] * cycles)

    table[np.diag_indices(len(table))] += 1
    return table


def check_count_size(count: Count) -> None:
    if isinstance(count, int) and count.bit_length() > _MAX_COUNT_BITS:
        raise InputError(
            f"the empty and unary rules alone give over 2^{_MAX_COUNT_BITS:,} derivations, too many to count"
        )


def diverges(name: str) -> InputError:
    return InputError(
        f"{name} rewrites to itself with probability 1 or more, so its total is infinite; normalize the weights"
    )


def _checked_shape(graph: LinkGraph) -> tuple[int, int]:
    parent_count = len(graph.parent_names)
    if parent_count * graph.symbol_count > MAX_CLOSURE_CELLS:
        raise InputError(
            f"{parent_count:,} symbols with unary rules, times the {graph.symbol_count:,} in such rules, is over the "
            f"limit of {MAX_CLOSURE_CELLS:,}; use fewer unary rules"
        )
    return parent_count, graph.symbol_count


def _pivots(graph: LinkGraph) -> Iterator[_Pivot]:
    """The parents in turn, less those through which no chain passes."""
    reaches = np.zeros(_checked_shape(graph), bool)
    for cell in graph.cells:
        reaches[cell] = True
    for symbol in range(len(reaches)):
        above = np.flatnonzero(reaches[:, symbol])
        if len(above):
            below = np.flatnonzero(reaches[symbol])
            yield _Pivot(symbol=symbol, above=above, below=below, has_cycle=reaches[symbol, symbol])
            reaches[np.ix_(above, below)] = True


def _repeated(semiring: Max | Log, cycle: float, name: str) -> float:
    """The semiring's sum over going round a cycle any number of times, or not at all."""
    if not cycle < _CERTAIN_CYCLE:
        raise diverges(name)
    if isinstance(semiring, Log):
        # The geometric series 1 / (1 - p).
        return -math.log(-math.expm1(cycle))
    return semiring.one


def _plus(semiring: Semiring, left: ndarray | float, right: ndarray | float) -> ndarray:
    return semiring.sum(torch.from_numpy(np.array([left, right])), 0).numpy()


def _times(semiring: Semiring, left: ndarray, right: ndarray) -> ndarray:
    return semiring.times(torch.from_numpy(left), torch.from_numpy(right)).numpy()
