"""Chomsky normal form."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from torchhmm.parsing.grammar.binarised import Binarised
from torchhmm.parsing.grammar.compiled import Compiled, Wrapping
from torchhmm.parsing.grammar.grammar import Grammar, fresh_name, sides_of, totals_of
from torchhmm.parsing.grammar.rules import Rule, Terminal
from torchhmm.parsing.trees.tree import Tree, as_tree
from torchhmm.storage.errors import InputError

MAX_RULES = 5_000_000

Sides = tuple[str, tuple[str | Terminal, ...]]


class NormalForm(Grammar):
    """Rules of two symbols or one word, and an empty rule for the start symbol if the original accepts no words."""

    def __init__(self, rules: Iterable[Rule], start: str, source: Binarised, wrappings: dict[Sides, Wrapping]) -> None:
        super().__init__(rules, start)
        self._source, self._wrappings = source, wrappings

    def restore(self, tree: Any) -> Tree:
        """The original grammar's likeliest tree among those that this one stands for."""
        tree, derivation, closing = as_tree(tree, "tree"), list[int](), list[list[int]]()
        if self.log_prob(tree) == -math.inf:
            raise InputError(f"this grammar cannot make the tree {str(tree)[:60]}; restore one of its own parses")
        for item in tree.walk():
            if item is None:
                derivation += closing.pop()
            elif isinstance(item, Tree):
                before, after = self._wrappings.get(sides_of(item), ([], []))
                derivation += before
                closing.append(after)
        return self._source.tree(derivation, tree.words())


def normal_form(grammar: Grammar, keep_unaries: bool) -> NormalForm:
    """Each symbol comes to stand for its non-empty strings, with their probabilities divided by their sum."""
    compiled = Compiled(source := Binarised.of(grammar))
    names, empty = source.names, compiled.empties.log_totals

    def log_wordy(symbol: int) -> float:
        return math.log(max(-math.expm1(empty.get(symbol, -math.inf)), 1e-300))

    rules: list[Rule] = []
    best: dict[Sides, tuple[float, Wrapping]] = {}

    def add(lhs: str, rhs: tuple[str | Terminal, ...], log_prob: float, score: float, wrapping: Wrapping) -> None:
        rules.append(Rule(lhs, rhs, math.exp(log_prob)))
        if score > best.get((lhs, rhs), (-math.inf,))[0]:
            best[lhs, rhs] = score, wrapping

    taken, start = set(names), names[source.start]
    start = fresh_name(f"{start}_0", taken) if source.start in empty else start
    for parent, children, word, total, score, wrapping in _pieces(compiled, keep_unaries):
        rhs = tuple(names[child] for child in children) if word is None else (Terminal(word),)
        total += sum(map(log_wordy, children))
        add(names[parent], rhs, total - log_wordy(parent), score, wrapping)
        if parent == source.start and parent in empty:
            add(start, rhs, total, score, wrapping)
    if source.start in empty:
        add(start, (), empty[source.start], 0.0, (compiled.empties.best_derivation(source.start), []))
    rules = _reachable(rules, start)
    if not rules:
        raise InputError(f"no sentence can be made from {start}; check that its symbols all have rules")
    rules = _with_lost_mass(rules, taken) if grammar.is_probabilistic else [rule._replace(prob=None) for rule in rules]
    return NormalForm(rules, start, source, {sides: wrapping for sides, (_, wrapping) in best.items()})


def _pieces(
    compiled: Compiled, keep_unaries: bool
) -> Iterator[tuple[int, tuple[int, ...], str | None, float, float, Wrapping]]:
    """Each new rule's parent, children and word; the log total and best score of what it stands for; that best."""
    steps, by_parent = compiled.grammar.steps, dict[int, list[int]]()
    for index in [*compiled.binary.tolist(), *compiled.lexical]:
        by_parent.setdefault(steps[index].parent, []).append(index)
    chains: list[tuple[int, int, float, float, Wrapping]] = [
        (symbol, symbol, 0.0, 0.0, ([], []))
        for symbol in by_parent
        if keep_unaries or compiled.rows[symbol] == compiled.bottom_rows[symbol]
    ]
    if keep_unaries:
        weights = map(compiled.link_weights, (compiled.empties.log_totals, compiled.empties.best))
        for link, total, score in zip(compiled.links, *weights, strict=True):
            yield link.parent, (link.child,), None, total, score, compiled.wrapping_of_link(link)
    else:
        size = sum(len(by_parent[bottom]) for bottom in compiled.linked[compiled.chains[1]].tolist())
        if size > MAX_RULES:
            raise InputError(
                f"removing the unary rules would make {size:,} rules, over the limit of {MAX_RULES:,}; keep them"
            )
        for rule, cell in enumerate(zip(*compiled.chains, strict=True)):
            ends = compiled.linked[list(cell)].tolist()
            chains.append(
                (ends[0], ends[1], compiled.total_chains[cell], compiled.best_chains[cell], compiled.wrapping(rule))
            )
    for parent, bottom, total, score, (before, after) in chains:
        for index in by_parent[bottom]:
            _, children, word, log_prob = steps[index][:4]
            yield parent, children, word, total + log_prob, score + log_prob, ([*before, index], after)


def _reachable(rules: list[Rule], start: str) -> list[Rule]:
    """Grouped by symbol, the start symbol's first."""
    by_symbol: dict[str, list[Rule]] = {}
    for rule in rules:
        by_symbol.setdefault(rule.lhs, []).append(rule)
    kept = by_symbol.pop(start, [])
    for rule in kept:
        for item in rule.rhs:
            kept += by_symbol.pop(item, []) if isinstance(item, str) else []
    return kept


def _with_lost_mass(rules: list[Rule], taken: set[str]) -> list[Rule]:
    """What the original spent on derivations that never finish goes to one symbol that never does, so sums stay 1."""
    dead = fresh_name("UNFINISHED", taken)
    lost = [Rule(lhs, (dead, dead), 1 - total) for lhs, total in totals_of(rules).items() if total < 1 - 1e-6]
    return [*rules, *lost, Rule(dead, (dead, dead), 1.0)] if lost else rules
