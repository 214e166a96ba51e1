"""The steps that keep to one span, and the chains that they form.

A *link* is a unary step, or a binary step one of whose children is empty. A symbol that has links is a *top*.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.semirings import Log, Max
from torchhmm.parsing.grammar.binarised import Binarised, Derivation, Wrapping
from torchhmm.parsing.grammar.closure import LinkGraph, close_counts, close_scores
from torchhmm.parsing.grammar.empties import Empties
from torchhmm.text.numbering import numbers_of


class Link(NamedTuple):
    parent: int
    child: int
    step: int
    empty: int | None = None
    """The other child of a binary step, which covers nothing."""
    is_empty_first: bool = False


class Chains:
    """Its tables are [tops, symbols], and are indexed by the symbols' places."""

    def __init__(self, grammar: Binarised, usable: list[int], empties: Empties, nonempty: set[int]) -> None:
        """`usable` has the steps whose children can all be finished, and `nonempty` the symbols that cover words."""
        self._steps = grammar.steps
        self._empties = empties
        self.links = [link for index in usable for link in self._links_of(index) if link.child in nonempty]
        self.tops = sorted({link.parent for link in self.links})
        only_children = sorted({link.child for link in self.links}.difference(self.tops))
        self.symbols = np.array([*self.tops, *only_children], np.int64)
        """Those that occur in links, tops first."""
        self.places = numbers_of(self.symbols.tolist())
        """Each one's index in `symbols`."""
        self._graph = LinkGraph(
            parent_names=[grammar.names[symbol] for symbol in self.tops],
            symbol_count=len(self.symbols),
            cells=[(self.places[link.parent], self.places[link.child]) for link in self.links],
        )
        self.link_best = self._link_scores(empties.best)
        """Each link's log score, with the best derivation of its empty child."""
        self.best = close_scores(Max(), self._graph, self.link_best)
        """The log score of the best chain."""

    @cached_property
    def link_log_totals(self) -> list[float]:
        """Each link's log score, with all the derivations of its empty child."""
        return self._link_scores(self._empties.log_totals)

    @cached_property
    def log_totals(self) -> ndarray:
        """The log of the summed probabilities of all chains."""
        return close_scores(Log(), self._graph, self.link_log_totals)

    @cached_property
    def counts(self) -> ndarray:
        """The number of chains, each a `Count`."""
        empty_counts = self._empties.counts
        return close_counts(self._graph, [1 if link.empty is None else empty_counts[link.empty] for link in self.links])

    def link_wrapping(self, link: Link) -> Wrapping:
        """The link's step, and the best derivation of its empty child."""
        empty = [] if link.empty is None else self._empties.best_derivation(link.empty)
        if link.is_empty_first:
            return [link.step, *empty], []
        return [link.step], empty

    def best_wrapping(self, place: int, target: int) -> Wrapping:
        """The steps of the best chain from one place down to another."""

        def score_through(index: int) -> float:
            child = self.places[self.links[index].child]
            if child < len(self.tops):
                return self.link_best[index] + self.best[child, target]
            return self.link_best[index] if child == target else -np.inf

        before: Derivation = []
        after: Derivation = []
        # Every cycle costs something, so following the best link ends.
        while place != target:
            link = self.links[max(self._links_from[place], key=score_through)]
            link_before, link_after = self.link_wrapping(link)
            before += link_before
            after[:0] = link_after
            place = self.places[link.child]
        return before, after

    def _links_of(self, index: int) -> list[Link]:
        step = self._steps[index]
        if len(step.children) < 2:
            return [Link(parent=step.parent, child=child, step=index) for child in step.children]
        left, right = step.children
        links = []
        if left in self._empties.symbols:
            links.append(Link(parent=step.parent, child=right, step=index, empty=left, is_empty_first=True))
        if right in self._empties.symbols:
            links.append(Link(parent=step.parent, child=left, step=index, empty=right))
        return links

    def _link_scores(self, empty_scores: Mapping[int, float]) -> list[float]:
        return [
            self._steps[link.step].log_prob + (0 if link.empty is None else empty_scores[link.empty])
            for link in self.links
        ]

    @cached_property
    def _links_from(self) -> dict[int, list[int]]:
        """For the place of each top, the indices of its links."""
        indices = defaultdict(list)
        for index, link in enumerate(self.links):
            indices[self.places[link.parent]].append(index)
        return indices
