"""Turns a binarised grammar into chart rules, and chart results back into its steps.

Whatever keeps to one span is closed beforehand: unary steps, and binary ones with an empty child. Each symbol that has
such *links* gets two rows in the chart: a bottom for its other steps, and a top that sums over all chains to a bottom.
"""

from collections import defaultdict
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.chart.spans import span_number
from torchhmm.ops.chart.types import ChartRules
from torchhmm.parsing.grammar.binarised import Binarised, Derivation
from torchhmm.parsing.grammar.closure import BEST, COUNT, TOTAL, Algebra, close
from torchhmm.parsing.grammar.empties import Empties

Wrapping = tuple[Derivation, Derivation]
"""The steps that come before a subtree's, in preorder, and after them."""


class Link(NamedTuple):
    parent: int
    child: int
    step: int
    empty: int | None
    """The other child, which covers nothing."""
    is_empty_first: bool


class Compiled:
    def __init__(self, grammar: Binarised) -> None:
        self.grammar, steps = grammar, grammar.steps
        finishes = grammar.symbols_where(steps)
        self.usable = [index for index, step in enumerate(steps) if finishes.issuperset(step.children)]
        self.empties = Empties(grammar, self.usable)
        self.lexical = [index for index in self.usable if steps[index].word is not None]
        # A symbol can cover words if any one child can.
        one_child = (
            steps[index]._replace(children=(child,)) for index in self.usable for child in steps[index].children
        )
        wordy = grammar.symbols_where([*(steps[index] for index in self.lexical), *one_child])
        self.links = [link for index in self.usable for link in self._links_of(index) if link.child in wordy]
        binary = [
            index
            for index in self.usable
            if len(steps[index].children) == 2 and wordy.issuperset(steps[index].children)
        ]
        self.binary = np.array(sorted(binary, key=lambda index: steps[index].parent), np.int64)
        """The step of each binary chart rule."""

        bottoms, self.tops = (
            sorted({steps[index].parent for index in [*binary, *self.lexical]}),
            sorted({link.parent for link in self.links}),
        )
        self.owners = np.array([*bottoms, *self.tops], np.int64)
        """The symbol of each row of the chart. A last, spare row stays empty."""
        self.bottom_rows = np.full(len(grammar.names), len(self.owners))
        self.bottom_rows[bottoms] = np.arange(len(bottoms))
        self.rows = self.bottom_rows.copy()
        self.rows[self.tops] = np.arange(len(bottoms), len(self.owners))

        self.linked = np.array([*self.tops, *sorted({link.child for link in self.links} - {*self.tops})], np.int64)
        """The symbols of the closure tables, tops first."""
        self.places = {symbol: place for place, symbol in enumerate(self.linked.tolist())}
        self.best_chains = self._close(BEST, self.empties.best)
        self.chains = np.nonzero((self.best_chains > -np.inf) & (self.bottom_rows[self.linked] < len(self.owners)))
        """For each unary chart rule, its cell in the closure tables."""
        sides = np.array([(steps[index].parent, *steps[index].children) for index in self.binary], np.int64).reshape(
            -1, 3
        )
        pairs = np.stack([self.bottom_rows[sides[:, 0]], self.rows[sides[:, 1]], self.rows[sides[:, 2]]], 1)
        unary = np.stack([self.rows[self.linked[self.chains[0]]], self.bottom_rows[self.linked[self.chains[1]]]], 1)
        self.rules = ChartRules(len(self.owners) + 1, int(self.rows[grammar.start]), pairs, unary)
        self.log_probs = np.array([step.log_prob for step in steps], np.float64)
        self.wrapping = cache(self._wrapping)

    @cached_property
    def total_chains(self) -> ndarray:
        return self._close(TOTAL, self.empties.log_totals)

    @cached_property
    def chain_counts(self) -> ndarray:
        counts = self.empties.counts
        return self._closed(COUNT, [1 if link.empty is None else counts[link.empty] for link in self.links])

    def link_weights(self, empties: dict[int, float]) -> list[float]:
        return [
            self.grammar.steps[link.step].log_prob + (0 if link.empty is None else empties[link.empty])
            for link in self.links
        ]

    def wrapping_of_link(self, link: Link) -> Wrapping:
        """With the empty child's best derivation."""
        empty = [] if link.empty is None else self.empties.best_derivation(link.empty)
        return ([link.step, *empty], []) if link.is_empty_first else ([link.step], empty)

    def derivation(
        self, choices: ndarray, lexical: dict[tuple[int, int], tuple[int, float]], length: int
    ) -> Derivation:
        """From one sentence's `Derivations.choices`. `lexical` has the step and score of (symbol, position)."""
        derivation: Derivation = []
        waiting: list[Any] = [(0, length)]
        while waiting:
            if isinstance(item := waiting.pop(), list):
                derivation += item
                continue
            start, width = item
            row, unary, binary, split = choices[span_number(length, start, width)].tolist()
            if unary >= 0:
                before, after = self.wrapping(unary)
                derivation += before
                waiting.append(after)
                row = self.rules.unary[unary, 1]
            if binary >= 0:
                derivation.append(int(self.binary[binary]))
                waiting += [(start + split, width - split), (start, split)]
            else:
                derivation.append(lexical[int(self.owners[row]), start][0])
        return derivation

    def _links_of(self, index: int) -> list[Link]:
        parent, children = self.grammar.steps[index][:2]
        if len(children) < 2:
            return [Link(parent, child, index, None, False) for child in children]
        sides = (side for side in (0, 1) if children[side] in self.empties.symbols)
        return [Link(parent, children[1 - side], index, children[side], side == 0) for side in sides]

    def _close(self, algebra: Algebra, empties: dict[int, float]) -> ndarray:
        return self._closed(algebra, self.link_weights(empties))

    def _closed(self, algebra: Algebra, weights: list[Any]) -> ndarray:
        links = [
            (self.places[link.parent], self.places[link.child], own)
            for link, own in zip(self.links, weights, strict=True)
        ]
        return close(algebra, [self.grammar.names[symbol] for symbol in self.tops], len(self.linked), links)

    @cached_property
    def _links_by_parent(self) -> dict[int, list[tuple[Link, float]]]:
        grouped = defaultdict(list)
        for link, weight in zip(self.links, self.link_weights(self.empties.best), strict=True):
            grouped[self.places[link.parent]].append((link, weight))
        return grouped

    def _wrapping(self, rule: int) -> Wrapping:
        """The best chain behind a unary chart rule. Every cycle costs something, so following the best link ends."""
        (place, target), before, after = (int(own[rule]) for own in self.chains), list[int](), list[int]()

        def value(choice: tuple[Link, float]) -> float:
            child = self.places[choice[0].child]
            return choice[1] + (
                self.best_chains[child, target] if child < len(self.tops) else 0 if child == target else -np.inf
            )

        while place != target:
            link, _ = max(self._links_by_parent[place], key=value)
            opening, closing = self.wrapping_of_link(link)
            before += opening
            after[:0] = closing
            place = self.places[link.child]
        return before, after
