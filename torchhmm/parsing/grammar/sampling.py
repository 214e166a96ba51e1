"""Draws random sentences from a grammar."""

import random
from collections.abc import Iterable

from torchhmm.parsing.grammar.rules import Item, Rule, Terminal
from torchhmm.storage.errors import InputError

_ATTEMPTS = 1000

Expansions = dict[str, tuple[list[tuple[Item, ...]], list[float]]]
"""For each symbol, its right-hand sides, reversed to go on a stack, and the running totals of their probabilities."""


def expansions_of(rules: Iterable[Rule], probabilities: Iterable[float]) -> Expansions:
    expansions: Expansions = {}
    for rule, prob in zip(rules, probabilities, strict=True):
        if prob > 0:
            right_sides, totals = expansions.setdefault(rule.lhs, ([], []))
            right_sides.append(rule.rhs[::-1])
            totals.append(totals[-1] + prob if totals else prob)
    return expansions


def sample_sentence(
    expansions: Expansions, start: str, generator: random.Random, max_length: int, max_nodes: int
) -> list[str]:
    """Tries again whenever a derivation gets too many words or nodes, or meets a symbol that has no rules."""
    for _ in range(_ATTEMPTS):
        words: list[str] = []
        waiting: list[Item] = [start]
        for _ in range(max_nodes):
            item = waiting.pop()
            if isinstance(item, Terminal):
                words.append(item.word)
            elif item in expansions:
                right_sides, totals = expansions[item]
                waiting += generator.choices(right_sides, cum_weights=totals)[0]
            else:
                break
            if len(words) > max_length:
                break
            if not waiting:
                return words
    raise InputError(f"{_ATTEMPTS:,} tries gave no sentence of up to {max_length} words; raise max_length")
