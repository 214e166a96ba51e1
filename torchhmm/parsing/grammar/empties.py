"""The derivations of the empty string: their best, their total probability, their number and their expected steps."""

import heapq
import math
from collections import Counter, defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from torchhmm.parsing.grammar.binarised import Binarised, Derivation
from torchhmm.parsing.grammar.closure import INFINITE, checked_count, diverges
from torchhmm.storage.errors import InputError

MAX_NULLABLE = 4096
_NEWTON_STEPS = 100


class Empties:
    def __init__(self, grammar: Binarised, usable: list[int]) -> None:
        self._grammar = grammar
        self.symbols = grammar.symbols_where(
            grammar.steps[index] for index in usable if grammar.steps[index].word is None
        )
        if len(self.symbols) > MAX_NULLABLE:
            raise InputError(
                f"{len(self.symbols):,} symbols can be empty, over the limit of {MAX_NULLABLE:,}; use fewer empty rules"
            )
        self._steps = {
            index: step
            for index in usable
            if (step := grammar.steps[index]).word is None and self.symbols.issuperset(step.children)
        }
        self._places = {symbol: place for place, symbol in enumerate(sorted(self.symbols))}
        self._users = defaultdict(list)
        for index, step in self._steps.items():
            for child in set(step.children):
                self._users[child].append(index)
        self.best: dict[int, float] = {}
        self._best_step: dict[int, int] = {}
        # Knuth's extension of Dijkstra's algorithm.
        heap = [(-step.log_prob, index) for index, step in self._steps.items() if not step.children]
        heapq.heapify(heap)
        while heap:
            cost, index = heapq.heappop(heap)
            if (parent := self._steps[index].parent) not in self.best:
                self.best[parent], self._best_step[parent] = -cost, index
                for user in self._users[parent]:
                    step = self._steps[user]
                    if all(child in self.best for child in step.children):
                        heapq.heappush(heap, (-step.log_prob - sum(self.best[child] for child in step.children), user))

    def best_derivation(self, symbol: int) -> Derivation:
        derivation, waiting = [], [symbol]
        while waiting:
            derivation.append(self._best_step[waiting.pop()])
            waiting += reversed(self._steps[derivation[-1]].children)
        return derivation

    @cached_property
    def log_totals(self) -> dict[int, float]:
        """By Newton's method from zero, which rises to the least solution (Etessami and Yannakakis 2009).

        Each total is measured in units of its symbol's best derivation, so that none underflows.
        """
        ratios = np.zeros(len(self._places))
        for _ in range(_NEWTON_STEPS):
            values, slopes = self._expand(ratios)
            if (np.abs(values - ratios) <= 1e-15 * values).all() and ratios.all():
                break
            try:
                ratios = ratios + np.linalg.solve(np.eye(len(ratios)) - slopes, values - ratios)
            except np.linalg.LinAlgError:
                break
        is_wrong = ~(ratios > 0.5) | ~np.isclose(self._expand(ratios)[0], ratios, rtol=1e-9)
        if is_wrong.any():
            raise diverges(self._grammar.names[list(self._places)[is_wrong.argmax()]])
        return {symbol: self.best[symbol] + math.log(ratios[place]) for symbol, place in self._places.items()}

    @cached_property
    def counts(self) -> dict[int, Any]:
        """Whole numbers, or `INFINITE` for the symbols that reach a cycle."""
        unfinished = Counter(step.parent for step in self._steps.values())
        totals: defaultdict[int, int] = defaultdict(int)
        found: dict[int, Any] = {}
        ready = [step for step in self._steps.values() if not step.children]
        while ready:
            step = ready.pop()
            totals[step.parent] = checked_count(
                totals[step.parent] + math.prod(found[child] for child in step.children)
            )
            unfinished[step.parent] -= 1
            if not unfinished[step.parent]:
                found[step.parent] = totals[step.parent]
                users = (self._steps[user] for user in self._users[step.parent])
                ready += (user for user in users if all(child in found for child in user.children))
        return dict.fromkeys(self.symbols, INFINITE) | found

    def expected_steps(self, demand: dict[int, float]) -> dict[int, float]:
        """Given how often each symbol is expected to start an empty derivation."""
        totals, places = self.log_totals, self._places
        shares = {
            index: math.exp(step.log_prob + sum(totals[child] for child in step.children) - totals[step.parent])
            for index, step in self._steps.items()
        }
        system = np.eye(len(places))
        for index, step in self._steps.items():
            for child in step.children:
                system[places[child], places[step.parent]] -= shares[index]
        visits = np.linalg.solve(system, np.array([demand.get(symbol, 0.0) for symbol in places])).clip(0)
        return {index: visits[places[step.parent]] * shares[index] for index, step in self._steps.items()}

    def _expand(self, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The totals after one more step, and their Jacobian."""
        values, slopes = np.zeros_like(ratios), np.zeros((len(ratios), len(ratios)))
        for step in self._steps.values():
            weight = math.exp(step.log_prob + sum(self.best[child] for child in step.children) - self.best[step.parent])
            parent, children = self._places[step.parent], [self._places[child] for child in step.children]
            values[parent] += weight * ratios[children].prod()
            for side, child in enumerate(children):
                slopes[parent, child] += weight * (ratios[children[1 - side]] if len(children) == 2 else 1)
        return values, slopes
