"""The inputs and results of chart parsing with sparse rules."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.transfer import send

# The columns of a table of binary rules. A table of unary rules has the parent and the child.
PARENT, LEFT, RIGHT = range(3)
CHILD = LEFT

# The columns of `Derivations.choices`.
CHOICE_COLUMNS = 4
TOP_SYMBOL, UNARY_RULE, BINARY_RULE, LEFT_WIDTH = range(CHOICE_COLUMNS)

# Pruning lists an edge as its parent, left child, right child and rule.
EDGE_COLUMNS = 4


class ChartRules:
    """Which rules there are, over S symbols. Their scores are given separately, as `Weights`.

    A span takes at most one unary rule, so chains must be closed beforehand: a unary rule's parent has no binary rule
    and covers no word itself, and its child has no unary rule. Children of unary rules are numbered before parents.
    """

    def __init__(self, symbols: int, start: int, binary: ndarray, unary: ndarray) -> None:
        """`binary` [R, 3] and `unary` [U, 2] are int64, each row a parent and its children, sorted by parent."""
        self.symbols = symbols
        self.start = start
        self.binary = binary
        self.unary = unary
        self.first_binary = binary[:, PARENT].searchsorted(np.arange(symbols + 1))
        """[S + 1]: each parent's first binary rule."""
        self.first_unary = unary[:, PARENT].searchsorted(np.arange(symbols + 1))
        """[S + 1]: each parent's first unary rule."""
        keys, self.pair_of_rule = np.unique(binary[:, LEFT] * symbols + binary[:, RIGHT], return_inverse=True)
        self.pairs = np.stack(np.divmod(keys, symbols), 1)
        """[P, 2]: the distinct pairs of children. Rules with the same pair share the sum over split points."""

    @cached_property
    def arrays(self) -> "RuleArrays":
        rules_by_pair = self.pair_of_rule.argsort(kind="stable")
        return RuleArrays(
            symbols=self.symbols,
            start=self.start,
            binary=np.ascontiguousarray(self.binary),
            unary=np.ascontiguousarray(self.unary),
            first_binary=self.first_binary,
            first_unary=self.first_unary,
            pairs=np.ascontiguousarray(self.pairs),
            rules_by_pair=rules_by_pair,
            first_of_pair=self.pair_of_rule[rules_by_pair].searchsorted(np.arange(len(self.pairs) + 1)),
        )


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
    """[R]: the binary rules, sorted by their pair of children."""
    first_of_pair: ndarray
    """[P + 1]: where each pair's rules start in `rules_by_pair`."""


class Weights(NamedTuple):
    """A number for each rule: its log score, or its expected count."""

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

    def select(self, is_chosen: ndarray) -> "Words":
        """The sentences for which `is_chosen` [B] is true."""
        has_word = is_chosen.repeat(self.lengths)
        entries = np.flatnonzero(has_word[self.positions])
        return Words(
            lengths=self.lengths[is_chosen],
            positions=(has_word.cumsum() - 1)[self.positions[entries]],
            symbols=self.symbols[entries],
            scores=self.scores.index_select(0, on_device(entries, self.scores)),
        )


class Derivations(NamedTuple):
    """The best derivation of each sentence, by span. Entries are -1 where they do not apply."""

    scores: Tensor
    """[B]"""
    choices: Tensor
    """[spans, 4] int64: the top symbol, the unary rule, the binary rule and the width of its left child."""


class Posteriors(NamedTuple):
    log_partition: Tensor
    """[B]: the log of the summed scores of each sentence's derivations."""
    inside: Tensor
    """[S, spans]: log inside scores."""
    marginals: Tensor
    """[S, spans]: the probability that a derivation has the symbol over the span."""
    counts: Weights | None
    """Expected uses of each rule, summed over the sentences; may be None if they were not asked for."""


class KeptNodes(NamedTuple):
    """The V symbols over spans that survive pruning, in the order of their spans."""

    places: Tensor
    """[V, 4]: each node's sentence, start, width and symbol."""
    numbers: Tensor
    """[spans, S] int32: the node of a symbol over a span; -1 for none."""
    scores: Tensor
    """[V]: log inside scores."""
    thresholds: Tensor
    """[V]: an edge below the node stays if its rule's and its children's scores add up to more than this."""


def on_device(array: ndarray, like: Tensor) -> Tensor:
    return send(torch.from_numpy(np.ascontiguousarray(array)), like.device)
