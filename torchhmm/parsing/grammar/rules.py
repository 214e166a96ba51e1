"""Rules, and NLTK's syntax for them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from torchhmm.storage.errors import InputError, error_at, excerpt


class Terminal(NamedTuple):
    word: str


class Rule(NamedTuple):
    lhs: str
    rhs: tuple[str | Terminal, ...]
    prob: float | None = None

    def __str__(self) -> str:
        weight = [] if self.prob is None else [f"[{np.format_float_positional(self.prob, trim='0')}]"]
        return " ".join([write_name(self.lhs), "->", *map(_write_item, self.rhs), *weight])


MAX_RULES = 5_000_000

# What NLTK's syntax cannot hold is written as _x24_, with the character's code.
_ESCAPE = re.compile(r"_x([0-9A-F]{2,5}|10[0-9A-F]{4})_")
_OPENS_ESCAPE = r"_(?=x[0-9A-F]{2,5})"
_UNSAFE_IN_NAME = re.compile(rf"^[^\w/]|[^\w/^<>-]|(?<=-)>|{_OPENS_ESCAPE}")
_UNSAFE_IN_WORD = re.compile(rf"[\r\n\0\ud800-\udfff]|{_OPENS_ESCAPE}")
_TOKEN = re.compile(
    r"""\s*(?: (?P<arrow>->|→) | (?P<bar>\|) | (?P<comment>\#.*) | \[(?P<weight>[^\]]*)\]
             | (?P<word>"[^"]*"|'[^']*') | (?P<name>(?:(?!->)[^\s'"|\[\]→“”‘’])+) | (?P<stray>\S))""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")


def _escaped(found: re.Match[str]) -> str:
    return f"_x{ord(found[0]):02X}_"


def _unescaped(text: str) -> str:
    return unicodedata.normalize("NFC", _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text))


def write_name(name: str) -> str:
    return _UNSAFE_IN_NAME.sub(_escaped, name)


def _write_item(item: str | Terminal) -> str:
    if isinstance(item, str):
        return write_name(item)
    word = _UNSAFE_IN_WORD.sub(_escaped, item.word)
    return '"' + word.replace('"', "_x22_") + '"' if "'" in word else f"'{word}'"


def read_rules(lines: Iterable[str], name: str) -> tuple[list[tuple[int, Rule]], tuple[int, str] | None]:
    """The rules and the start symbol, if one is declared, each with its line."""
    rules: list[tuple[int, Rule]] = []
    start, too_many = None, f"the grammar has more than {MAX_RULES:,} rules; drop the rarest"
    # Counting lines is far quicker than reading rules. One of them may name the start symbol.
    joined = list(islice(_joined(lines), MAX_RULES + 2))
    if len(joined) > MAX_RULES + 1:
        raise error_at(name, joined[-1][0], too_many)
    for number, line in joined:
        try:
            if line.startswith("%"):
                directive = line[1:].partition("#")[0].split()
                if len(directive) != 2 or directive[0] != "start":
                    raise InputError(f"expected %start and one symbol, found {excerpt(line)}; mend the line")
                start = number, _unescaped(directive[1])
            else:
                rules += ((number, rule) for rule in _read_line(line))
            if len(rules) > MAX_RULES:
                raise InputError(too_many)
        except InputError as error:
            raise error_at(name, number, str(error)) from None
    return rules, start


def _joined(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Without blank lines and comments, and with each continued line joined to the next."""
    pieces: list[str] = []
    for number, line in enumerate(chain(lines, [""]), start=1):
        line = line.strip().lstrip("\ufeff")
        if line.endswith("\\") and not line.startswith("#"):
            pieces.append(line[:-1])
        elif pieces or (line and not line.startswith("#")):
            yield number - len(pieces), " ".join([*pieces, line]).strip()
            pieces = []


def _read_line(line: str) -> Iterator[Rule]:
    tokens = [
        (str(found.lastgroup), found[str(found.lastgroup)])
        for found in _TOKEN.finditer(line)
        if found.lastgroup != "comment"
    ]
    if [kind for kind, _ in tokens[:2]] != ["name", "arrow"]:
        raise InputError(
            f"expected a symbol and -> at the start of {excerpt(line)}; to continue a rule, end its line with \\"
        )
    items: list[str | Terminal] = []
    weight, is_closed = None, False
    for kind, text in [*tokens[2:], ("bar", "|")]:
        if kind == "bar":
            yield Rule(_unescaped(tokens[0][1]), tuple(items), weight)
            items, weight, is_closed = [], None, False
        elif kind == "weight":
            if weight is not None or not _NUMBER.fullmatch(text):
                raise InputError(
                    f"expected one probability such as [0.5] for each choice, found [{text[:20]}]; mend it"
                )
            weight, is_closed = float(text), bool(items)
        elif is_closed and kind in ("word", "name"):
            raise InputError(f"{excerpt(text)} follows its choice's probability; put a | before it, or move it")
        elif kind in ("word", "name"):
            items.append(Terminal(_unescaped(text[1:-1])) if kind == "word" else _unescaped(text))
        else:
            raise InputError(
                f"unexpected {excerpt(text)}; write one rule to a line, with words in matching straight quotes"
            )
