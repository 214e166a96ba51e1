"""Reads the grammar files of courses and of other parsers, whose weights have no brackets or whose words no quotes.

Each question, such as where the weights stand, is settled once for the whole file.
"""

import re
from collections.abc import Iterator, Set

from torchhmm.parsing.grammar.files import layout, nltk_syntax
from torchhmm.parsing.grammar.files.layout import PIECE, QUOTED, Row, is_arrow, is_number
from torchhmm.parsing.grammar.files.nltk_syntax import Listing, Statement
from torchhmm.parsing.grammar.rules import Item, Rule, Terminal, unescape
from torchhmm.storage.errors import error_at, excerpt

_COLLINS_KINDS = {"NONTERMINAL", "UNARYRULE", "BINARYRULE"}
_QUOTES = "'\"“”‘’"
_OPENS_QUOTE = re.compile(rf"[{_QUOTES}](?!(?:s|d|m|ll|re|ve|em)$)\w", re.IGNORECASE)
_EMPTY_SIGNS = ("ε", "ϵ")


def read_listing(statements: list[Statement], name: str, is_valid_nltk: bool = False) -> Listing | None:
    """None if the file keeps to NLTK's syntax, or to no known one."""
    if is_valid_nltk and _may_be_saved(statements):
        return None
    start, start_line, rule_statements = layout.take_start(statements, name)
    rows = layout.rows_of(rule_statements, name)
    if not rows:
        return None
    symbols = {row.lhs for row in rows}
    choices = layout.choices_of(rows, symbols, name)
    place = layout.place_of_weights(choices, symbols)
    if place is None and not rows[0].arrow:
        return None
    choices = layout.with_weights(choices, place, name)

    has_nltk_weights = place in (None, "brackets")
    is_quoted = _has_quoted_words(choices, symbols, needs_one=is_valid_nltk and has_nltk_weights)
    has_nltk_arrows = all(row.arrow in ("->", "→") for row in rows)
    if is_quoted and has_nltk_arrows and has_nltk_weights:
        return None

    is_collins = symbols <= _COLLINS_KINDS and place == "first"
    rules = list(_collins_rules(choices) if is_collins else _rules(choices, symbols, is_quoted, name))
    rule_choices = [choice for choice in choices if not is_collins or choice.lhs != "NONTERMINAL"]
    guesses = _weight_guesses(rows, place)
    if not is_quoted and not is_collins:
        guesses += _word_guesses(rules, choices)
    return Listing(
        rules=[rule._replace(prob=layout.weight_of(row, name)) for rule, row in zip(rules, rule_choices, strict=True)],
        rule_lines=[choice.line for choice in rule_choices],
        start=start,
        start_line=start_line,
        guesses=tuple(guesses),
        has_relative_weights=place != "brackets",
    )


def _may_be_saved(statements: list[Statement]) -> bool:
    """Whether `Grammar.save` could have written the text, in which case symbols without rules must stay symbols."""
    if not any(text.startswith("%") for _, text in statements):
        return False
    names = (re.sub(r""""[^"]*"|'[^']*'|\[[^\]]*\]|#.*""", "", text) for _, text in statements)
    return not any(re.search(r"[.;]|-->", text) for text in names)


def _has_quoted_words(choices: list[Row], symbols: Set[str], needs_one: bool) -> bool:
    """Words such as 's and 'n' begin with a quote too, so the majority decides, unless the file `needs_one` only."""
    pieces = {piece for choice in choices for piece in PIECE.findall(choice.body)} - symbols
    quoted = {piece for piece in pieces if len(piece) > 2 and re.fullmatch(QUOTED, piece)}
    if needs_one and (quoted or any(re.search(r"""(['"]).+\1""", piece) for piece in pieces)):
        return True
    unclosed = {piece for piece in pieces - quoted if _OPENS_QUOTE.match(piece)}
    unquoted = {piece for piece in pieces - quoted - unclosed if piece[0] not in _QUOTES + "["}
    return len(quoted) + len(unclosed) >= len(unquoted) and (bool(quoted or unclosed) or pieces <= {"''", '""'})


def _rules(choices: list[Row], symbols: Set[str], is_quoted: bool, name: str) -> Iterator[Rule]:
    phrases = {choice.lhs for choice in choices if len(choice.body.split()) > 1}
    for choice in choices:
        tokens = PIECE.findall(choice.body) if is_quoted else choice.body.split()
        for token in tokens:
            if token not in symbols and _is_stray(token, choice, is_quoted):
                raise error_at(name, choice.line, nltk_syntax.stray_message(token))
        if is_quoted:
            yield Rule(unescape(choice.lhs), tuple(_quoted_item(token, symbols) for token in tokens))
        elif choice.body == choice.lhs and choice.lhs not in phrases:
            # A treebank's punctuation is its own tag.
            yield Rule(choice.lhs, (Terminal(choice.body),))
        elif choice.body in _EMPTY_SIGNS and choice.body not in symbols:
            yield Rule(choice.lhs, ())
        else:
            yield Rule(choice.lhs, tuple(token if token in symbols else Terminal(token) for token in tokens))


def _is_stray(token: str, choice: Row, is_quoted: bool) -> bool:
    """Whether a token shows a second rule on the line, a broken weight or quote, or the word list of a Prolog rule."""
    if re.fullmatch(r"\[.+\][.,]?", token) and (is_quoted or choice.weight is None):
        return True
    if is_quoted and token[0] in _QUOTES:
        return not re.fullmatch(QUOTED, token)
    return bool(is_arrow(token)) and token != choice.body


def _quoted_item(token: str, symbols: Set[str]) -> Item:
    is_word = token[0] in _QUOTES and token not in symbols
    return Terminal(unescape(token[1:-1])) if is_word else unescape(token)


def _collins_rules(choices: list[Row]) -> Iterator[Rule]:
    """Of lines such as `7 BINARYRULE S NP VP` and `2 UNARYRULE N dog`. The symbols' own counts add nothing."""
    for choice in choices:
        lhs, *items = choice.body.split() or [choice.lhs]
        if choice.lhs != "NONTERMINAL":
            yield Rule(lhs, tuple(map(Terminal, items)) if choice.lhs == "UNARYRULE" else tuple(items))


def _weight_guesses(rows: list[Row], place: str | None) -> list[str]:
    if place in (None, "brackets"):
        return []
    if place == "after arrow":
        return ["the number that begins a choice is its weight"]
    if place != "first":
        return ["the number that ends a rule is its weight"]
    guesses = ["the number that begins a rule is its weight"]
    if any(row.weight is None for row in rows):
        guesses.append("a rule without one has weight 1")
    if any(row.has_prior for row in rows):
        guesses.append("a second number is a prior, and is ignored")
    return guesses


def _word_guesses(rules: list[Rule], choices: list[Row]) -> list[str]:
    words = list(dict.fromkeys(item.word for rule in rules for item in rule.rhs if isinstance(item, Terminal)))
    guesses = []
    if words:
        examples = ", ".join(map(excerpt, words[:3])) + (f" and {len(words) - 3:,} more" if len(words) > 3 else "")
        guesses.append(f"whatever has no rules is a word ({examples})")
    if number := next(filter(is_number, words), None):
        guesses.append(f"{excerpt(number)} is a word, not a weight")
    if quoted := next((word for word in words if re.fullmatch(QUOTED, word)), None):
        guesses.append(f"quotes are part of a word, as in {quoted[:40]} (an empty rule has nothing on its right)")
    if any(choice.body in _EMPTY_SIGNS for choice in choices):
        guesses.append("ε alone is an empty rule")
    return guesses
