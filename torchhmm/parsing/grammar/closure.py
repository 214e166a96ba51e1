"""Sums over chains of unary links, cycles included, by Lehmann's (1977) elimination."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchhmm.storage.errors import InputError

MAX_CLOSURE_CELLS = 1 << 26
_MAX_COUNT_BITS = 10_000


class _Infinite:
    """A count that no sum or product changes. It only ever meets counts above zero."""

    def __add__(self, other: Any) -> "_Infinite":
        return self

    __radd__ = __mul__ = __rmul__ = __add__


INFINITE = _Infinite()


def checked_count(count: Any) -> Any:
    if count is not INFINITE and count.bit_length() > _MAX_COUNT_BITS:
        raise InputError(
            f"the empty and unary rules alone give over 2^{_MAX_COUNT_BITS:,} derivations, too many to count"
        )
    return count


def diverges(name: str) -> InputError:
    return InputError(
        f"{name} rewrites to itself with probability 1 or more, so its total is infinite; normalize the weights"
    )


class Algebra(NamedTuple):
    dtype: Any
    zero: Any
    one: Any
    plus: np.ufunc
    times: np.ufunc
    star: Callable[[Any], Any]
    """The sum of a loop taken any number of times; None if that diverges."""


BEST = Algebra(np.float64, -math.inf, 0.0, np.maximum, np.add, lambda loop: 0.0 if loop < -1e-12 else None)
TOTAL = Algebra(
    np.float64,
    -math.inf,
    0.0,
    np.logaddexp,
    np.add,
    lambda loop: -math.log(-math.expm1(loop)) if loop < -1e-12 else None,
)
COUNT = Algebra(object, 0, 1, np.add, np.multiply, lambda loop: INFINITE)


def close(algebra: Algebra, names: Sequence[str], width: int, links: Sequence[tuple[int, int, Any]]) -> np.ndarray:
    """[len(names), width]: from each parent to each symbol, over chains of any length, none included.

    `links` are (parent, child, weight). The parents are the first symbols, and `names` has theirs.
    """
    if len(names) * width > MAX_CLOSURE_CELLS:
        raise InputError(
            f"{len(names):,} symbols with unary rules, times the {width:,} in such rules, is over the limit of "
            f"{MAX_CLOSURE_CELLS:,}; use fewer unary rules"
        )
    table = np.full((len(names), width), algebra.zero, algebra.dtype)
    present = np.zeros(table.shape, bool)
    for parent, child, weight in links:
        table[parent, child] = algebra.plus(table[parent, child], weight, dtype=algebra.dtype)
        present[parent, child] = True
    for pivot, name in enumerate(names):
        above, below = present[:, pivot].nonzero()[0], present[pivot].nonzero()[0]
        loops = algebra.star(table[pivot, pivot]) if present[pivot, pivot] else algebra.one
        if loops is None:
            raise diverges(name)
        cells = np.ix_(above, below)
        through = algebra.times.outer(table[above, pivot], algebra.times(table[pivot, below], loops))
        table[cells], present[cells] = algebra.plus(table[cells], through), True
    diagonal = np.diag_indices(len(names))
    table[diagonal] = algebra.plus(table[diagonal], algebra.one)
    return table
