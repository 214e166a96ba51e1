"""Converts a grammar to Chomsky normal form.

Each symbol comes to stand for its non-empty strings, with their probabilities divided by their sum.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from torchhmm.parsing.grammar.binarised import Binarised, Wrapping
from torchhmm.parsing.grammar.compiled import Compiled
from torchhmm.parsing.grammar.rules import Item, Rule, Sides, Terminal, fresh_name, totals_of
from torchhmm.storage.errors import InputError

MAX_RULES = 5_000_000


class Conversion(NamedTuple):
    rules: list[Rule]
    start: str
    wrappings: dict[Sides, Wrapping]
    """The likeliest of the original steps that each rule stands for."""


class _Piece(NamedTuple):
    """The original derivations that lead from a parent to some non-empty children, or to a word."""

    parent: int
    children: tuple[int, ...]
    word: str | None
    log_total: float
    best_score: float
    best_wrapping: Wrapping


class _NewRules:
    """Collects rules. Where several have the same sides, it keeps the wrapping that scores best."""

    def __init__(self) -> None:
        self.rules: list[Rule] = []
        self.wrappings: dict[Sides, Wrapping] = {}
        self._best_scores: dict[Sides, float] = {}

    def add(self, lhs: str, rhs: tuple[Item, ...], log_prob: float, best_score: float, wrapping: Wrapping) -> None:
        self.rules.append(Rule(lhs=lhs, rhs=rhs, prob=math.exp(log_prob)))
        sides = lhs, rhs
        if best_score > self._best_scores.get(sides, -math.inf):
            self._best_scores[sides] = best_score
            self.wrappings[sides] = wrapping


def convert(source: Binarised, *, keep_unaries: bool, is_probabilistic: bool) -> Conversion:
    compiled = Compiled(source)
    taken_names = set(source.names)
    start = source.names[source.start]
    if source.start in compiled.empties.symbols:
        # Only the start symbol may keep an empty rule, so it must be one that no rule uses.
        start = fresh_name(f"{start}_0", taken_names)

    new_rules = _new_rules(compiled, start, keep_unaries)
    rules = _reachable(new_rules.rules, start)
    if not rules:
        raise InputError(f"no sentence can be made from {start}; check that its symbols all have rules")
    if is_probabilistic:
        rules += _rules_for_lost_mass(rules, taken_names)
    else:
        rules = [rule._replace(prob=None) for rule in rules]
    return Conversion(rules=rules, start=start, wrappings=new_rules.wrappings)


def _new_rules(compiled: Compiled, new_start: str, keep_unaries: bool) -> _NewRules:
    names = compiled.grammar.names
    old_start = compiled.grammar.start
    log_empty = compiled.empties.log_totals

    def log_nonempty(symbol: int) -> float:
        nonempty = -math.expm1(log_empty.get(symbol, -math.inf))
        return math.log(max(nonempty, 1e-300))

    new_rules = _NewRules()
    for piece in _pieces_with_unaries(compiled) if keep_unaries else _pieces_without_unaries(compiled):
        rhs = tuple(names[child] for child in piece.children) if piece.word is None else (Terminal(piece.word),)
        log_total = piece.log_total + sum(map(log_nonempty, piece.children))
        log_prob = log_total - log_nonempty(piece.parent)
        new_rules.add(names[piece.parent], rhs, log_prob, piece.best_score, piece.best_wrapping)
        if piece.parent == old_start and old_start in log_empty:
            new_rules.add(new_start, rhs, log_total, piece.best_score, piece.best_wrapping)
    if old_start in log_empty:
        wrapping: Wrapping = (compiled.empties.best_derivation(old_start), [])
        new_rules.add(new_start, (), log_empty[old_start], 0.0, wrapping)
    return new_rules


def _pieces_with_unaries(compiled: Compiled) -> Iterator[_Piece]:
    """One for each link, and one for each binary or lexical step."""
    chains = compiled.chains
    for link, log_total, best_score in zip(chains.links, chains.link_log_totals, chains.link_best, strict=True):
        yield _Piece(
            parent=link.parent,
            children=(link.child,),
            word=None,
            log_total=log_total,
            best_score=best_score,
            best_wrapping=chains.link_wrapping(link),
        )
    yield from chain.from_iterable(_bottom_pieces(compiled).values())


def _pieces_without_unaries(compiled: Compiled) -> Iterator[_Piece]:
    """One for each binary or lexical step and each top that reaches it; or for the step alone, if it has no top."""
    chains = compiled.chains
    bottom_pieces = _bottom_pieces(compiled)
    tops, bottoms = (chains.symbols[places].tolist() for places in compiled.unary_cells)
    size = sum(len(bottom_pieces[bottom]) for bottom in bottoms)
    if size > MAX_RULES:
        raise InputError(
            f"removing the unary rules would make {size:,} rules, over the limit of {MAX_RULES:,}; keep them"
        )

    for symbol, pieces in bottom_pieces.items():
        if compiled.rows[symbol] == compiled.bottom_rows[symbol]:
            yield from pieces
    log_totals = chains.log_totals[compiled.unary_cells].tolist()
    best_scores = chains.best[compiled.unary_cells].tolist()
    for rule, (top, bottom) in enumerate(zip(tops, bottoms, strict=True)):
        before, after = compiled.wrapping(rule)
        for piece in bottom_pieces[bottom]:
            last_step, _ = piece.best_wrapping
            yield _Piece(
                parent=top,
                children=piece.children,
                word=piece.word,
                log_total=log_totals[rule] + piece.log_total,
                best_score=best_scores[rule] + piece.best_score,
                best_wrapping=(before + last_step, after),
            )


def _bottom_pieces(compiled: Compiled) -> dict[int, list[_Piece]]:
    """Each symbol's binary and lexical steps."""
    pieces = defaultdict(list)
    for index in [*compiled.binary.tolist(), *compiled.lexical]:
        step = compiled.grammar.steps[index]
        piece = _Piece(
            parent=step.parent,
            children=step.children,
            word=step.word,
            log_total=step.log_prob,
            best_score=step.log_prob,
            best_wrapping=([index], []),
        )
        pieces[step.parent].append(piece)
    return pieces


def _reachable(rules: list[Rule], start: str) -> list[Rule]:
    """The rules that the start symbol leads to, grouped by symbol, and the start symbol's first."""
    unreached = defaultdict(list)
    for rule in rules:
        unreached[rule.lhs].append(rule)
    reached = unreached.pop(start, [])
    # The list grows as it is read.
    for rule in reached:
        for item in rule.rhs:
            if isinstance(item, str):
                reached += unreached.pop(item, [])
    return reached


def _rules_for_lost_mass(rules: list[Rule], taken_names: set[str]) -> list[Rule]:
    """What the original spent on derivations that never finish goes to one symbol that never does, so sums stay 1."""
    endless = fresh_name("UNFINISHED", taken_names)
    lost = {lhs: 1 - total for lhs, total in totals_of(rules).items() if total < 1 - 1e-6}
    if lost:
        lost[endless] = 1.0
    return [Rule(lhs=lhs, rhs=(endless, endless), prob=prob) for lhs, prob in lost.items()]
