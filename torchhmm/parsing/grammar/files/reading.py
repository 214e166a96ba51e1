"""Reads a grammar's text, checks it as a whole, and says what had to be guessed."""

import math
import warnings
from collections.abc import Iterable

from torchhmm.parsing.grammar.binarised import Binarised, finishing_symbols
from torchhmm.parsing.grammar.files import layout, nltk_syntax, other_syntax
from torchhmm.parsing.grammar.files.nltk_syntax import Listing, Statement
from torchhmm.parsing.grammar.rules import TOLERANCE, Rule, Terminal, normalised, totals_of, undefined_in
from torchhmm.storage.errors import InputError, error_at, visible

_ROOT_NAMES = ("ROOT", "TOP", "START")


def read_grammar(lines: Iterable[str], name: str, start: str | None, normalize: bool) -> tuple[list[Rule], str]:
    """The rules and the start symbol. `name` is the file's; the rest is as for `Grammar.from_string`."""
    listing = _read_listing(nltk_syntax.statements_of(lines, name), name, start)
    rules = listing.rules
    if not rules:
        raise InputError(f"{name}: there are no rules; write them as S -> NP VP")

    defined = {rule.lhs for rule in rules}
    if start is None and listing.start is not None and listing.start not in defined:
        raise error_at(name, listing.start_line, f"the start symbol {listing.start} has no rules; check its spelling")
    if start is not None and start not in defined:
        raise InputError(f"{name}: the start symbol {start} has no rules; check its spelling")

    notes = list(listing.guesses)
    if any(rule.prob is not None for rule in rules):
        _check_weights(listing, name)
        scaling_note = None if normalize else _scaling_note(listing, name)
        if scaling_note:
            notes.append(scaling_note)
        if normalize or scaling_note:
            rules = normalised(rules)

    if start is None:
        start = listing.start
    if start is None and listing.guesses:
        start = _likely_start(rules)
        notes.append(f"the start symbol is {start}")
    notes += _empty_word_notes(listing)
    if notes:
        warnings.warn(visible(f"{name}: {'; '.join(notes)}"), stacklevel=3)
    return rules, rules[0].lhs if start is None else start


def read_stored(lines: Iterable[str], name: str) -> tuple[list[Rule], str]:
    """The rules and the start symbol of a grammar in a model file, exactly as they were stored."""
    listing = nltk_syntax.read_listing(nltk_syntax.statements_of(lines, name), name)
    if not listing.rules:
        raise InputError(f"{name}: there are no rules; save the model again")
    if any(rule.prob is not None for rule in listing.rules):
        _check_weights(listing, name)
    return listing.rules, listing.rules[0].lhs if listing.start is None else listing.start


def _read_listing(statements: list[Statement], name: str, start: str | None) -> Listing:
    """NLTK's syntax comes first: another is considered only if that fails, or gives a grammar that is of no use."""
    try:
        listing = nltk_syntax.read_listing(statements, name)
    except InputError:
        statements = layout.without_comments(statements)
        return other_syntax.read_listing(statements, name) or nltk_syntax.read_listing(statements, name)
    if undefined_in(listing.rules) and not _makes_sentences(listing, start):
        return other_syntax.read_listing(statements, name, is_valid_nltk=True) or listing
    return listing


def _makes_sentences(listing: Listing, start: str | None) -> bool:
    """Whether the grammar has a word, and a derivation that finishes."""
    rules = listing.rules
    if not any(isinstance(item, Terminal) and item.word for rule in rules for item in rule.rhs):
        return False
    binarised = Binarised.of(rules, [1.0] * len(rules), start or listing.start or rules[0].lhs)
    return binarised.start in finishing_symbols(binarised.steps)


def _check_weights(listing: Listing, name: str) -> None:
    for rule, line in zip(listing.rules, listing.rule_lines, strict=True):
        if rule.prob is None:
            message = f"a choice of {rule.lhs} has no probability, though others have; give one to all or to none"
            raise error_at(name, line, message)
    for symbol, total in totals_of(listing.rules).items():
        if not 0 < total < math.inf:
            raise error_at(name, listing.first_line(symbol), f"the weights of {symbol} sum to {total:g}; mend them")


def _scaling_note(listing: Listing, name: str) -> str | None:
    """Why the weights must be normalised; None if they are probabilities already."""
    for symbol, total in totals_of(listing.rules).items():
        if abs(total - 1) <= TOLERANCE + 1e-12:
            continue
        are_counts = all(rule.prob is not None and rule.prob.is_integer() for rule in listing.rules)
        if are_counts or listing.has_relative_weights:
            return f"each symbol's weights are divided by their sum, since those of {symbol} sum to {total:.6g}"
        message = f"the probabilities of {symbol} sum to {total:.6g}, not 1; mend them, or ask to normalize"
        raise error_at(name, listing.first_line(symbol), message)
    return None


def _likely_start(rules: list[Rule]) -> str:
    """Other programs fix the start symbol's name, so their files may begin with any rule."""
    symbols = dict.fromkeys(rule.lhs for rule in rules)
    used_by_others = {item for rule in rules for item in rule.rhs if item != rule.lhs}
    for symbol in symbols:
        if symbol.upper() in _ROOT_NAMES and symbol not in used_by_others:
            return symbol
    first = rules[0].lhs
    if first not in used_by_others:
        return first
    return next((symbol for symbol in (*_ROOT_NAMES, "S") if symbol in symbols), first)


def _empty_word_notes(listing: Listing) -> list[str]:
    empty_word = Terminal("")
    for rule, line in zip(listing.rules, listing.rule_lines, strict=True):
        if empty_word in rule.rhs:
            example = f"{rule.lhs} ->" if rule.prob is None else f"{rule.lhs} -> [{rule.prob:g}]"
            return [
                f"'' on line {line} is a word of no letters, which no text has; for an empty rule write nothing, "
                f'as in "{example}", and for the closing quote write "\'\'"'
            ]
    return []
