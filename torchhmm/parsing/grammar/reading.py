"""Reads a grammar in NLTK's syntax, and names the line of any mistake."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from torchhmm.parsing.grammar.rules import Item, Rule, Terminal, normalised, totals_of, unescape
from torchhmm.storage.errors import InputError, error_at, excerpt

MAX_RULES = 5_000_000

# How far a symbol's probabilities may sum from 1. It is as in NLTK, so that three choices of 0.333 will do.
_TOLERANCE = 0.01
_TOKEN = re.compile(
    r"""\s*(?: (?P<arrow>->|→) | (?P<bar>\|) | (?P<comment>\#.*) | \[(?P<weight>[^\]]*)\]
             | (?P<word>"[^"]*"|'[^']*') | (?P<name>(?:(?!->)[^\s'"|\[\]→“”‘’])+) | (?P<stray>\S))""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")


class _Listing(NamedTuple):
    """What a file says, before it is checked as a whole."""

    rules: list[Rule]
    rule_lines: list[int]
    start: str | None
    """The symbol that %start names, if there is such a line."""
    start_line: int


def read_grammar(lines: Iterable[str], name: str, start: str | None, normalize: bool) -> tuple[list[Rule], str]:
    """The rules and the start symbol. `name` is the file's; the rest is as for `Grammar.from_string`."""
    listing = _read_listing(lines, name)
    rules = listing.rules
    if not rules:
        raise InputError(f"{name}: there are no rules; write them as S -> NP VP")

    defined = {rule.lhs for rule in rules}
    if start is None and listing.start is not None and listing.start not in defined:
        raise error_at(name, listing.start_line, f"the start symbol {listing.start} has no rules; check its spelling")
    if start is not None and start not in defined:
        raise InputError(f"{name}: the start symbol {start} has no rules; check its spelling")

    if any(rule.prob is not None for rule in rules):
        _check_weights(listing, name, normalize)
        if normalize:
            rules = normalised(rules)
    return rules, start or listing.start or rules[0].lhs


def _check_weights(listing: _Listing, name: str, normalize: bool) -> None:
    first_lines: dict[str, int] = {}
    for rule, line in zip(listing.rules, listing.rule_lines, strict=True):
        if rule.prob is None:
            message = f"a choice of {rule.lhs} has no probability, though others have; give one to all or to none"
            raise error_at(name, line, message)
        first_lines.setdefault(rule.lhs, line)

    for symbol, total in totals_of(listing.rules).items():
        if not 0 < total < math.inf:
            raise error_at(name, first_lines[symbol], f"the weights of {symbol} sum to {total:g}; mend them")
        if not normalize and abs(total - 1) > _TOLERANCE + 1e-12:
            message = f"the probabilities of {symbol} sum to {total:.6g}, not 1; mend them, or ask to normalize"
            raise error_at(name, first_lines[symbol], message)


def _read_listing(lines: Iterable[str], name: str) -> _Listing:
    too_many = f"the grammar has more than {MAX_RULES:,} rules; drop the rarest"
    # Counting lines is far quicker than reading rules. One of them may name the start symbol.
    statements = list(islice(_statements(lines), MAX_RULES + 2))
    if len(statements) > MAX_RULES + 1:
        last_line, _ = statements[-1]
        raise error_at(name, last_line, too_many)

    rules: list[Rule] = []
    rule_lines: list[int] = []
    start = None
    start_line = 0
    for line, text in statements:
        try:
            if text.startswith("%"):
                start = _read_start(text)
                start_line = line
            else:
                for rule in _read_choices(text):
                    rules.append(rule)
                    rule_lines.append(line)
        except InputError as error:
            raise error_at(name, line, str(error)) from None
        if len(rules) > MAX_RULES:
            raise error_at(name, line, too_many)
    return _Listing(rules, rule_lines, start, start_line)


def _statements(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, without blank ones and comments, and with each continued line joined to the next."""
    continued: list[str] = []
    # One more blank line ends a statement that the file's last line continues.
    for number, line in enumerate(chain(lines, [""]), start=1):
        line = line.strip().lstrip("\ufeff")
        is_comment = line.startswith("#")
        if line.endswith("\\") and not is_comment:
            continued.append(line[:-1])
        elif continued or (line and not is_comment):
            yield number - len(continued), " ".join([*continued, line]).strip()
            continued = []


def _read_start(statement: str) -> str:
    directive, _, _ = statement.removeprefix("%").partition("#")
    match directive.split():
        case ["start", symbol]:
            return unescape(symbol)
        case _:
            raise InputError(f"expected %start and one symbol, found {excerpt(statement)}; mend the line")


def _read_choices(statement: str) -> Iterator[Rule]:
    """A rule for each choice of a statement such as `A -> B C [0.5] | 'a' [0.5]`."""
    tokens = [(token.lastgroup, token[str(token.lastgroup)]) for token in _TOKEN.finditer(statement)]
    if [kind for kind, _ in tokens[:2]] != ["name", "arrow"]:
        raise InputError(
            f"expected a symbol and -> at the start of {excerpt(statement)}; to continue a rule, end its line with \\"
        )
    _, written_lhs = tokens[0]
    lhs = unescape(written_lhs)

    items: list[Item] = []
    weight = None
    # A weight may come before a choice's items or after them, but not among them.
    is_closed = False
    for kind, text in [*tokens[2:], ("bar", "|")]:
        if kind == "bar":
            yield Rule(lhs=lhs, rhs=tuple(items), prob=weight)
            items = []
            weight = None
            is_closed = False
        elif kind == "weight":
            if weight is not None or not _NUMBER.fullmatch(text):
                raise InputError(
                    f"expected one probability such as [0.5] for each choice, found [{text[:20]}]; mend it"
                )
            weight = float(text)
            is_closed = bool(items)
        elif kind in ("word", "name"):
            if is_closed:
                raise InputError(f"{excerpt(text)} follows its choice's probability; put a | before it, or move it")
            items.append(Terminal(unescape(text[1:-1])) if kind == "word" else unescape(text))
        elif kind != "comment":
            raise InputError(
                f"unexpected {excerpt(text)}; write one rule to a line, with words in matching straight quotes"
            )
