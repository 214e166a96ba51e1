"""Context-free grammars, with or without probabilities."""

import math
import os
import random
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from torchhmm.learning.options import check_whole
from torchhmm.parsing.grammar.rules import Rule, Terminal, read_rules, write_name
from torchhmm.parsing.options import MAX_LENGTH, check_markov_orders
from torchhmm.parsing.trees.markov import markovised
from torchhmm.parsing.trees.tree import Tree, as_tree
from torchhmm.storage.errors import InputError, error_at
from torchhmm.storage.text import PathLike, TextFile, split_lines
from torchhmm.storage.writing import safe_write

if TYPE_CHECKING:
    from torchhmm.parsing.grammar.normal_form import NormalForm

# As in NLTK, so that three choices of 0.333 will do.
_TOLERANCE = 0.01
_SAMPLING_ATTEMPTS = 1000


class Grammar:
    """Rules and a start symbol. Without probabilities, a symbol's rules count as equally likely."""

    def __init__(self, rules: Iterable[Rule], start: str) -> None:
        """Rules that differ only in probability are merged, and their probabilities added."""
        merged: dict[tuple[str, tuple[str | Terminal, ...]], float | None] = {}
        for lhs, rhs, prob in rules:
            merged[lhs, rhs] = None if prob is None else prob + (merged.get((lhs, rhs)) or 0.0)
        self.rules, self.start = tuple(Rule(*sides, prob) for sides, prob in merged.items()), start

    @classmethod
    def from_string(cls, text: str, *, start: str | None = None, normalize: bool = False) -> "Grammar":
        """In NLTK's syntax.

        Args:
            start: by default the one that `%start` names, or else the first rule's symbol.
            normalize: divide each symbol's weights by their sum, which must otherwise be within 0.01 of 1.
        """
        return _read(split_lines(text), "<string>", start, normalize)

    @classmethod
    def from_file(
        cls, path: PathLike, *, start: str | None = None, normalize: bool = False, encoding: str | None = None
    ) -> "Grammar":
        if not os.path.exists(path) or os.path.isdir(path):
            raise InputError(f"{path}: no such grammar file; check the path")
        file = TextFile(os.fspath(path), encoding, comment_mark="#")
        return _read(file.lines(), file.name, start, normalize)

    @classmethod
    def from_trees(cls, trees: Iterable[Any], *, vertical: int = 1, horizontal: int | None = None) -> "Grammar":
        """The relative frequencies of the trees' rules.

        Args:
            vertical: how many labels a phrase's symbol has: its own, then its ancestors'.
            horizontal: binarise, with each step remembering this many siblings.
        """
        check_markov_orders(vertical, horizontal)
        seen, roots = Counter[tuple[str, tuple[str | Terminal, ...]]](), Counter[str]()
        for index, tree in enumerate(trees):
            nodes = markovised(as_tree(tree, f"trees[{index}]"), vertical, horizontal, mark_tags=False)
            roots[str(nodes[0][0])] += 1
            for symbol, children in nodes:
                rhs = (Terminal(nfc(child)) if isinstance(child, str) else str(child) for child in children)
                seen[str(symbol), tuple(rhs)] += 1
        if not roots:
            raise InputError("there are no trees to learn from")
        start = next(iter(roots))
        if len(roots) > 1:
            start = fresh_name("START", {lhs for lhs, _ in seen})
            seen.update({(start, (root,)): uses for root, uses in roots.items()})
        return cls(normalised([Rule(*sides, uses) for sides, uses in seen.items()]), start)

    @property
    def is_probabilistic(self) -> bool:
        return self.rules[0].prob is not None

    @property
    def undefined(self) -> list[str]:
        """The symbols that are used but have no rules."""
        defined = {rule.lhs for rule in self.rules}
        used = dict.fromkeys(item for rule in self.rules for item in rule.rhs if isinstance(item, str))
        return [symbol for symbol in used if symbol not in defined]

    @cached_property
    def probabilities(self) -> list[float]:
        """One for each rule."""
        rules = self.rules if self.is_probabilistic else normalised([rule._replace(prob=1.0) for rule in self.rules])
        return [rule.prob or 0.0 for rule in rules]

    def log_prob(self, tree: Any) -> float:
        """Of a tree, or its brackets; -inf if the grammar cannot make it from its start symbol."""
        tree = as_tree(tree, "tree")
        total = 0.0 if tree.label == self.start else -math.inf
        for node in tree.walk():
            if isinstance(node, Tree):
                total += self._log_probs.get(sides_of(node), -math.inf)
        return total

    def to_cnf(self, *, keep_unaries: bool = False) -> "NormalForm":
        """An equivalent grammar in Chomsky normal form: every sentence keeps its probability."""
        from torchhmm.parsing.grammar.normal_form import normal_form

        return normal_form(self, keep_unaries)

    def sample(self, count: int = 1, *, seed: int | None = None, max_length: int = MAX_LENGTH) -> list[list[str]]:
        """Random sentences, drawn by their probabilities among those of at most `max_length` words."""
        check_whole("count", count, 0, 10**9)
        check_whole("max_length", max_length, 0, 10**6)
        chance = random.Random(seed)
        return [self._sample(chance, max_length) for _ in range(count)]

    def save(self, path: PathLike) -> None:
        """As text in NLTK's syntax."""
        with safe_write(path) as stream:
            stream.write(f"{self}\n".encode())

    def __str__(self) -> str:
        return "\n".join([f"%start {write_name(self.start)}", *map(str, self.rules)])

    def __repr__(self) -> str:
        return f"<Grammar: {len(self.rules):,} rules, start {self.start}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grammar) and (self.start, set(self.rules)) == (other.start, set(other.rules))

    def __hash__(self) -> int:
        return hash((self.start, frozenset(self.rules)))

    @cached_property
    def _log_probs(self) -> dict[tuple[str, tuple[str | Terminal, ...]], float]:
        return {
            (rule.lhs, rule.rhs): math.log(prob)
            for rule, prob in zip(self.rules, self.probabilities, strict=True)
            if prob
        }

    @cached_property
    def _choices(self) -> dict[str, tuple[list[tuple[str | Terminal, ...]], list[float]]]:
        grouped: defaultdict[str, list[tuple[tuple[str | Terminal, ...], float]]] = defaultdict(list)
        for rule, prob in zip(self.rules, self.probabilities, strict=True):
            grouped[rule.lhs] += [(rule.rhs[::-1], prob)] * (prob > 0)
        return {
            lhs: ([rhs for rhs, _ in own], list(accumulate(prob for _, prob in own)))
            for lhs, own in grouped.items()
            if own
        }

    def _sample(self, chance: random.Random, max_length: int) -> list[str]:
        for _ in range(_SAMPLING_ATTEMPTS):
            words: list[str] = []
            waiting: list[str | Terminal] = [self.start]
            # Empty rules let a derivation grow without adding words, so its size is bounded too.
            for _ in range(20 * max_length + 2 * len(self.rules)):
                item = waiting.pop()
                if isinstance(item, Terminal):
                    words.append(item.word)
                elif item in self._choices:
                    waiting += chance.choices(self._choices[item][0], cum_weights=self._choices[item][1])[0]
                else:
                    break
                if len(words) > max_length:
                    break
                if not waiting:
                    return words
        raise InputError(f"{_SAMPLING_ATTEMPTS:,} tries gave no sentence of up to {max_length} words; raise max_length")


def nfc(word: str) -> str:
    return word if word.isascii() else unicodedata.normalize("NFC", word)


def sides_of(node: Tree) -> tuple[str, tuple[str | Terminal, ...]]:
    """The rule at the top of a tree."""
    return node.label, tuple(Terminal(nfc(child)) if isinstance(child, str) else child.label for child in node.children)


def fresh_name(wanted: str, taken: set[str]) -> str:
    """Which is then taken."""
    while wanted in taken:
        wanted += "_"
    taken.add(wanted)
    return wanted


def totals_of(rules: Iterable[Rule]) -> dict[str, float]:
    totals: defaultdict[str, float] = defaultdict(float)
    for rule in rules:
        totals[rule.lhs] += rule.prob or 0.0
    return totals


def normalised(rules: list[Rule]) -> Iterator[Rule]:
    totals = totals_of(rules)
    return (rule._replace(prob=(rule.prob or 0.0) / totals[rule.lhs]) for rule in rules)


def _read(lines: Iterable[str], name: str, start: str | None, normalize: bool) -> Grammar:
    numbered, declared = read_rules(lines, name)
    if not numbered:
        raise InputError(f"{name}: there are no rules; write them as S -> NP VP")
    rules, first_lines = [rule for _, rule in numbered], {rule.lhs: line for line, rule in reversed(numbered)}
    if start is None and declared is not None and declared[1] not in first_lines:
        raise error_at(name, declared[0], f"the start symbol {declared[1]} has no rules; check its spelling")
    if start is not None and start not in first_lines:
        raise InputError(f"{name}: the start symbol {start} has no rules; check its spelling")
    if any(rule.prob is not None for rule in rules):
        _check_weights(numbered, normalize, lambda symbol, message: error_at(name, first_lines[symbol], message), name)
        rules = list(normalised(rules)) if normalize else rules
    return Grammar(rules, start or (declared[1] if declared else rules[0].lhs))


def _check_weights(
    numbered: list[tuple[int, Rule]], normalize: bool, error: Callable[[str, str], InputError], name: str
) -> None:
    for line, rule in numbered:
        if rule.prob is None:
            raise error_at(
                name, line, f"a choice of {rule.lhs} has no probability, though others have; give one to all or to none"
            )
    for symbol, total in totals_of(rule for _, rule in numbered).items():
        if not 0 < total < math.inf:
            raise error(symbol, f"the weights of {symbol} sum to {total:g}; mend them")
        if not normalize and abs(total - 1) > _TOLERANCE + 1e-12:
            raise error(
                symbol, f"the probabilities of {symbol} sum to {total:.6g}, not 1; mend them, or ask to normalize"
            )
