"""Writes a grammar so that NLTK loads it."""

from collections.abc import Sequence

from torchhmm.parsing.grammar.rules import TOLERANCE, Rule, Terminal, totals_of, write_name, write_word
from torchhmm.storage.errors import excerpt

# Enough to bring a sum of 0.99 inside NLTK's bounds, which leave out their ends.
_NUDGE = 1e-10


def lines_of(rules: Sequence[Rule], start: str) -> list[str]:
    """The rules as they are, whether or not NLTK would accept their probabilities."""
    return [f"%start {write_name(start)}", *map(str, rules)]


def within_nltk_bounds(rules: Sequence[Rule]) -> list[Rule]:
    """The rules, changed only where NLTK would refuse a sum, or a probability above 1."""
    scales = {symbol: _scale_for(total) for symbol, total in totals_of(rules).items()}
    return [
        rule if rule.prob is None else rule._replace(prob=min(abs(rule.prob) * scales[rule.lhs], 1.0)) for rule in rules
    ]


def losses_in_writing(rules: Sequence[Rule]) -> list[str]:
    """What NLTK will read differently, beyond rounding and the names of symbols."""
    losses = []
    for rule, written in zip(rules, within_nltk_bounds(rules), strict=True):
        if abs((rule.prob or 0.0) - (written.prob or 0.0)) > 10 * _NUDGE:
            total = totals_of(rules)[rule.lhs]
            losses.append(f"the probabilities of {excerpt(rule.lhs)} sum to {total:.6g}, and are scaled to suit NLTK")
            break
    for word in (item.word for rule in rules for item in rule.rhs if isinstance(item, Terminal)):
        spelling = write_word(word)[1:-1]
        if spelling != word:
            losses.append(f"NLTK will read the word {excerpt(word)} as {excerpt(spelling)}; from_file restores it")
            break
    return losses


def _scale_for(total: float) -> float:
    if total == 0 or 1 - TOLERANCE < total < 1 + TOLERANCE:
        return 1.0
    if abs(total - 1) < TOLERANCE + _NUDGE / 2:
        return 1 + _NUDGE if total < 1 else 1 - _NUDGE
    return 1 / total
