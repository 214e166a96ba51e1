"""The inputs and results of chart parsing with sparse rules."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor


class ChartRules:
    """Which rules there are, over S symbols. Their scores come apart, as `Weights`.

    A span takes at most one unary rule, so chains must be closed beforehand: a unary rule's parent has no binary rule
    and covers no word itself, and its child has no unary rule. Children of unary rules are numbered before parents.
    """

    def __init__(self, symbols: int, start: int, binary: ndarray, unary: ndarray) -> None:
        """`binary` [R, 3] and `unary` [U, 2] are int64, each row a parent and its children, sorted by parent."""
        self.symbols, self.start, self.binary, self.unary = symbols, start, binary, unary
        self.first_binary = binary[:, 0].searchsorted(np.arange(symbols + 1))
        self.first_unary = unary[:, 0].searchsorted(np.arange(symbols + 1))
        # Rules with the same two children share the sum over split points.
        keys, self.pair_of_rule = np.unique(binary[:, 1] * symbols + binary[:, 2], return_inverse=True)
        self.pairs = np.stack(np.divmod(keys, symbols), 1)

    @cached_property
    def arrays(self) -> "RuleArrays":
        order = self.pair_of_rule.argsort(kind="stable")
        first_of_pair = self.pair_of_rule[order].searchsorted(np.arange(len(self.pairs) + 1))
        tables = (self.binary, self.unary, self.first_binary, self.first_unary, self.pairs, order, first_of_pair)
        return RuleArrays(self.symbols, self.start, *map(np.ascontiguousarray, tables))


class RuleArrays(NamedTuple):
    """`ChartRules` as kernels take them."""

    symbols: int
    start: int
    binary: ndarray
    unary: ndarray
    first_binary: ndarray
    first_unary: ndarray
    pairs: ndarray
    rules_by_pair: ndarray
    first_of_pair: ndarray


class Weights(NamedTuple):
    binary: Tensor
    """[R]"""
    unary: Tensor
    """[U]"""


class Words(NamedTuple):
    """B sentences, none empty, and the L ways in which a symbol can cover one of their words."""

    lengths: ndarray
    """[B] int64"""
    positions: ndarray
    """[L] int64, rising, counted through all the sentences."""
    symbols: ndarray
    """[L] int64, distinct at each position."""
    scores: Tensor
    """[L]"""


class Derivations(NamedTuple):
    """The best derivation of each sentence, by span. Entries are -1 where they do not apply."""

    scores: Tensor
    """[B]"""
    choices: Tensor
    """[spans, 4] int64: the top symbol, the unary rule, the binary rule and the width of its left child."""


class Posteriors(NamedTuple):
    log_partition: Tensor
    """[B]"""
    inside: Tensor
    """[S, spans]: log inside scores."""
    marginals: Tensor
    """[S, spans]: the probability that a derivation has the symbol over the span."""
    counts: Weights
    """Expected uses of each rule, summed over the sentences."""


def on_device(array: ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array)).to(like.device)
