"""Cuts the lines of other parsers' grammar files into symbols, choices and weights."""

import re
from collections.abc import Iterator, Set
from typing import NamedTuple

from torchhmm.parsing.grammar.files import nltk_syntax
from torchhmm.parsing.grammar.files.nltk_syntax import Statement
from torchhmm.parsing.grammar.rules import nfc
from torchhmm.storage.errors import error_at, excerpt

# Signs and commas are matched so that such a weight is refused, rather than taken for a word.
_NUMBER = r"[-+]?(?:[0-9]+/[0-9]+|(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
is_number = re.compile(_NUMBER).fullmatch
_ARROW = r"--?>|→|⟶|::=|==?>"
is_arrow = re.compile(_ARROW).fullmatch
# Johnson's programs allow a second number, a prior, after the weight.
_WITH_ARROW = re.compile(
    rf"(?:[\[(]?(?P<weight>{_NUMBER})[\])]?(?:\s*[:;])?\s+(?:(?P<prior>{_NUMBER})\s+)?)??"
    rf"(?!{_ARROW})(?P<lhs>\S+?)\s*(?P<arrow>{_ARROW})(?P<body>.*)"
)
_WITHOUT_ARROW = re.compile(rf"(?:(?P<weight>{_NUMBER})\s+)?(?P<lhs>\S+)(?P<body>.*)")
_START = re.compile(rf"(?P<symbol>\S+?)\s*;\s*{_NUMBER}\s*(?:#.*)?")
_COMMENT = re.compile(rf"(?://|;;|%%|%\s(?!\s*start\s+\S+\s*(?:#|$)))(?!\s*(?:{_ARROW}))")

QUOTED = r"""(?:"[^"]*"|'[^']*')(?![^\s|\[;#'"])"""
PIECE = re.compile(rf"{QUOTED}|\||[^\s|]+")

# Where a choice may have its weight. The first pattern that fits most choices is the file's.
_WEIGHT_PATTERNS = {
    "brackets": re.compile(rf"(?:^|(?=\[[^\[]*\]$))\[\s*({_NUMBER})\s*\]"),
    "semicolon": re.compile(rf";\s*({_NUMBER})$"),
    "parentheses": re.compile(rf"\(\s*({_NUMBER})\s*\)$"),
    "colon": re.compile(rf":\s*({_NUMBER})$"),
    "bare": re.compile(rf"(?<!\S)({_NUMBER})$"),
    "after arrow": re.compile(r"^([0-9]*\.[0-9]+(?:[eE][-+]?[0-9]+)?)\s"),
}


class Row(NamedTuple):
    """A line, or one of its choices, whose right side is still text."""

    line: int
    lhs: str
    arrow: str
    body: str
    weight: str | None
    has_prior: bool


def without_comments(statements: list[Statement]) -> list[Statement]:
    """Drops the lines that begin with the comment marks of other languages."""
    return [statement for statement in statements if not _COMMENT.match(statement.text)]


def take_start(statements: list[Statement], name: str) -> tuple[str | None, int, list[Statement]]:
    """The symbol of a line `%start TOP` or `TOP ; 1.0`, that line's number, and the other statements."""
    start = None
    start_line = 0
    others = []
    for statement in statements:
        line, text = statement
        if _WITH_ARROW.fullmatch(text):
            others.append(statement)
        elif text.startswith("%"):
            start = nltk_syntax.read_listing([statement], name).start
            start_line = line
        elif match := _START.fullmatch(text):
            if start is not None:
                raise error_at(
                    name, line, f"this is a second start symbol; add a rule such as ROOT -> {start} for each"
                )
            start = nfc(match["symbol"])
            start_line = line
        else:
            others.append(statement)
    return start, start_line, others


def rows_of(statements: list[Statement], name: str) -> list[Row]:
    """If most lines have an arrow, all must."""
    matches = [_WITH_ARROW.fullmatch(text) for _, text in statements]
    if 2 * sum(map(bool, matches)) < len(matches):
        matches = [_WITHOUT_ARROW.fullmatch(text) for _, text in statements]
    rows = []
    for (line, text), match in zip(statements, matches, strict=True):
        if match is None:
            raise error_at(name, line, nltk_syntax.no_arrow_message(text))
        parts = match.groupdict()
        row = Row(
            line=line,
            lhs=nfc(parts["lhs"]),
            arrow=parts.get("arrow", ""),
            body=nfc(parts["body"].strip()),
            weight=parts["weight"],
            has_prior=bool(parts.get("prior")),
        )
        rows.append(row)
    return rows


def choices_of(rows: list[Row], symbols: Set[str], name: str) -> list[Row]:
    """A row for each choice, without comments. A line that begins with a weight is one choice."""
    choices = []
    for row in rows:
        body = row.body if "#" in symbols else _without_comment(row.body)
        if row.weight is None and row.arrow:
            choices += [row._replace(body=part.strip()) for part in _split_at_bars(body, symbols)]
        elif row.arrow and " | " in body:
            raise error_at(name, row.line, "one weight stands before several choices; give each its own line")
        else:
            choices.append(row._replace(body=body))
        nltk_syntax.check_size(len(choices), name, row.line)
    return choices


def _without_comment(body: str) -> str:
    for piece in PIECE.finditer(body):
        if piece[0].startswith("#"):
            is_only_word = piece.start() == 0 and re.fullmatch(rf"\S+(\s+[;:\[(]?\s*{_NUMBER}[\])]?)?", body)
            if not is_only_word:
                return body[: piece.start()].strip()
    return body


def _split_at_bars(body: str, symbols: Set[str]) -> Iterator[str]:
    """A bar divides nothing if it is quoted, is part of a symbol such as ADVP|PRT, or is the only word."""
    if re.fullmatch(rf"\|\s+(?:;\s*)?{_NUMBER}", body):
        yield body
        return
    in_symbols = {
        place
        for token in re.finditer(r"\S+", body)
        if "|" in token[0] and token[0] in symbols
        for place in range(*token.span())
    }
    first = 0
    for piece in PIECE.finditer(body):
        if piece[0] == "|" and piece.start() not in in_symbols:
            yield body[first : piece.start()]
            first = piece.end()
    yield body[first:]


def place_of_weights(choices: list[Row], symbols: Set[str]) -> str | None:
    """Either "first" or a key of `_WEIGHT_PATTERNS`; None if there are no weights."""
    leading = sum(choice.weight is not None for choice in choices)
    if 2 * leading > len(choices) or (leading and choices[0].arrow):
        return "first"
    for place, pattern in _WEIGHT_PATTERNS.items():
        weights = [match[1] for choice in choices if (match := pattern.search(choice.body))]
        if place == "bare" and not _has_other_words(choices, symbols):
            continue
        # A colon is a treebank's tag and a whole number is a word, so either may end most rules by chance.
        needs_all = place in ("colon", "after arrow") or (place == "bare" and all(map(str.isdigit, weights)))
        if len(weights) >= (len(choices) if needs_all else len(choices) / 2):
            return place
    return None


def _has_other_words(choices: list[Row], symbols: Set[str]) -> bool:
    """Whether the numbers can be weights. In `S -> 0 S 1 | 0 1` and `N -> 1 | two | 2.5` they are words."""
    bodies = [choice.body.split() for choice in choices]
    has_fraction_after_item = any(len(body) > 1 and is_number(body[-1]) and "." in body[-1] for body in bodies)
    has_word = any(token not in symbols and not is_number(token) for body in bodies for token in body[:-1])
    return has_fraction_after_item or (has_word and all(body and is_number(body[-1]) for body in bodies))


def with_weights(choices: list[Row], place: str | None, name: str) -> list[Row]:
    """Moves each choice's weight out of its body."""
    weighted = []
    for choice in choices:
        if place == "first" and choice.weight is None:
            if choice.arrow != "-->":
                raise error_at(name, choice.line, "this line does not begin with a weight, though others do; add one")
            choice = choice._replace(weight="1")
        elif place in _WEIGHT_PATTERNS and (match := _WEIGHT_PATTERNS[place].search(choice.body)):
            rest = choice.body[: match.start()] + choice.body[match.end() :]
            choice = choice._replace(body=rest.strip(), weight=match[1])
        weighted.append(choice)
    return weighted


def weight_of(choice: Row, name: str) -> float | None:
    if choice.weight is None:
        return None
    numerator, _, denominator = choice.weight.partition("/")
    if numerator.startswith("-"):
        message = f"the weight {excerpt(choice.weight)} is negative; give probabilities or counts, not their logarithms"
        raise error_at(name, choice.line, message)
    if "," in numerator or float(denominator or 1) == 0:
        raise error_at(name, choice.line, f"expected a weight such as 0.5, found {excerpt(choice.weight)}; mend it")
    return float(numerator) / float(denominator or 1)
