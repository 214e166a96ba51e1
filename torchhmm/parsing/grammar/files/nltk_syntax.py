"""Reads a grammar in NLTK's syntax, and names the line of any mistake."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from torchhmm.parsing.grammar.rules import Item, Rule, Terminal, unescape
from torchhmm.storage.errors import InputError, error_at, excerpt

MAX_RULES = 5_000_000

_TOKEN = re.compile(
    r"""\s*(?: (?P<arrow>->|→) | (?P<bar>\|) | (?P<comment>\#.*) | \[(?P<weight>[^\]]*)\]
             | (?P<word>"[^"]*"|'[^']*') | (?P<name>(?:(?!->)[^\s'"|\[\]→“”‘’])+) | (?P<stray>\S))""",
    re.VERBOSE,
)
# The treebank's rule for the pound sign, which is a comment in NLTK's syntax alone.
_POUND_RULE = re.compile(r"#\s+(?:--?>|→)\s+#[\s;\[\]0-9.]*")
_NUMBER = re.compile(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")


class Statement(NamedTuple):
    line: int
    text: str


class Listing(NamedTuple):
    """What a file says, before it is checked as a whole."""

    rules: list[Rule]
    rule_lines: list[int]
    start: str | None
    """The start symbol, if a line names it."""
    start_line: int
    guesses: tuple[str, ...] = ()
    """What was taken one way, and could have been meant another."""
    has_relative_weights: bool = False
    """Whether the file's syntax lets weights have any sum."""

    def first_line(self, symbol: str) -> int:
        return next(line for rule, line in zip(self.rules, self.rule_lines, strict=True) if rule.lhs == symbol)


def statements_of(lines: Iterable[str], name: str) -> list[Statement]:
    """The file's statements. Counting them is far quicker than reading them, so too many are refused here."""
    statements = list(islice(_statements(lines), MAX_RULES + 2))
    if statements:
        # One of them may name the start symbol.
        check_size(len(statements) - 1, name, statements[-1].line)
    return statements


def check_size(rule_count: int, name: str, line: int) -> None:
    if rule_count > MAX_RULES:
        raise error_at(name, line, f"the grammar has more than {MAX_RULES:,} rules; drop the rarest")


def no_arrow_message(statement: str) -> str:
    return f"expected a symbol and -> at the start of {excerpt(statement)}; to continue a rule, end its line with \\"


def stray_message(token: str) -> str:
    return f"unexpected {excerpt(token)}; write one rule to a line, with words in matching straight quotes"


def read_listing(statements: list[Statement], name: str) -> Listing:
    rules: list[Rule] = []
    rule_lines: list[int] = []
    start = None
    start_line = 0
    for line, text in statements:
        try:
            if text.startswith("%"):
                start = _read_start(text)
                start_line = line
            elif not text.startswith("#"):
                for rule in _read_choices(text):
                    rules.append(rule)
                    rule_lines.append(line)
        except InputError as error:
            raise error_at(name, line, str(error)) from None
        check_size(len(rules), name, line)
    return Listing(rules, rule_lines, start, start_line)


def _statements(lines: Iterable[str]) -> Iterator[Statement]:
    """The numbered lines, without blank ones and comments, and with each continued line joined to the next."""
    continued: list[str] = []
    # One more blank line ends a statement that the file's last line continues.
    for number, line in enumerate(chain(lines, [""]), start=1):
        line = line.strip().lstrip("\ufeff")
        is_comment = line.startswith("#")
        if line.endswith("\\") and not is_comment:
            continued.append(line[:-1])
        elif continued or (line and not is_comment) or _POUND_RULE.fullmatch(line):
            yield Statement(number - len(continued), " ".join([*continued, line]).strip())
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
        raise InputError(no_arrow_message(statement))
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
            raise InputError(stray_message(text))
