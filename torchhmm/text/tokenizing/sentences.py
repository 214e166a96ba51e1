"""Groups the tokens of raw text into sentences."""

import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import Any

from torchhmm.storage.text import split_lines
from torchhmm.text.tokenizing.tokenizer import TITLES, Token, split_tokens

_FULL_STOP = re.compile(r"[.…]*[!?][.!?…]*|[.。！？۔؟।]")
_ELLIPSIS = re.compile(r"[.…]+")
_SMILEY = re.compile(r"[:;=]-?[()DP]+")
_CLOSERS = frozenset(["'", '"', "’", "”", "''", ")", "]", "}", "»"])
_CONTINUERS = frozenset(",;:)]}")
_NEVER_LAST = frozenset([*(f"{title}." for title in TITLES.split()), "e.g.", "i.e.", "cf.", "v."])
# After an abbreviation, a capital shows a new sentence only on a word that is no name.
_OPENERS = frozenset(
    "A An The This That These Those There It He She We They You But However If When What Why How In On For So My Our "
    "His Her Their Please Then".split()
)
_LEADS_ON = frozenset("a an the of to in on at by for from with and or that as is was , - -- ( &".split())
# Hard-wrapped lines have this many characters. A line of another length was ended on purpose.
MIN_WRAPPED, MAX_WRAPPED = 45, 120
_LONGEST_REMEMBERED = 64

# What stands before a token. A wrapped line's end counts as a space.
NOTHING, SPACE, LINE_BREAK, BLANK_LINE = range(4)

# A token's traits, as bits.
_CLOSES, _CONTINUES, _OPENS, _LEADS, _STOPS, _TRAILS_OFF = (1 << bit for bit in range(6))
_ABBREVIATES, _NUMBERS_AN_ITEM, _STARTS_WITH_LETTER, _STARTS_LOW, _STARTS_HIGH = (1 << bit for bit in range(6, 11))
_IS_ALPHANUMERIC = 1 << 11
HOLDS_FULL_STOP = 1 << 12
"""An abbreviation that ends a sentence gives up its full stop to it."""


def tokenize(text: str) -> list[list[Token]]:
    """Split raw English text into sentences of (word, start, end), as the bundled models expect them."""
    if not isinstance(text, str):
        raise TypeError(f"text must be a string, got {type(text).__name__}")
    return split_sentences(split_lines(text))


def split_sentences(lines: Iterable[str], offset: int = 0) -> list[list[Token]]:
    """`lines` keep their line ends, and begin `offset` characters into their text."""
    tokens: list[Token] = []
    gaps, line_gap = [], BLANK_LINE
    for line in lines:
        if own := list(split_tokens(line, offset)):
            gaps += [line_gap, *(SPACE if last.end < token.start else NOTHING for last, token in pairwise(own))]
            tokens += own
        line_gap = BLANK_LINE if not own else SPACE if looks_wrapped(own[-1].end - offset) else LINE_BREAK
        offset += len(line)
    ends = [0] * len(tokens)
    del ends[find_sentence_ends([traits_of(token.word) for token in tokens], gaps, ends) :]
    return [_finished(tokens[start:end]) for start, end in pairwise([0, *ends])]


def looks_wrapped(characters: int) -> bool:
    return MIN_WRAPPED <= characters <= MAX_WRAPPED


def has_final_punctuation(line: str) -> bool:
    last = (traits for token in reversed(list(split_tokens(line))) if not (traits := traits_of(token.word)) & _CLOSES)
    return bool(next(last, 0) & _STOPS)


def traits_of(word: str) -> int:
    """All that the rule for sentences asks of a token."""
    return _traits(word) if len(word) <= _LONGEST_REMEMBERED else _traits.__wrapped__(word)


@lru_cache(1 << 16)
def _traits(word: str) -> int:
    return (
        _CLOSES * (word in _CLOSERS)
        | _CONTINUES * (word in _CONTINUERS)
        | _OPENS * (word in _OPENERS)
        | _LEADS * (word in _LEADS_ON or word in _NEVER_LAST)
        | _STOPS * bool(_FULL_STOP.fullmatch(word))
        | _TRAILS_OFF * bool(_ELLIPSIS.fullmatch(word) or _SMILEY.fullmatch(word))
        | _ABBREVIATES * (word.endswith(".") and word not in _NEVER_LAST)
        | _NUMBERS_AN_ITEM * (word.isdigit() and len(word) <= 2)
        | _STARTS_WITH_LETTER * word[0].isalpha()
        | _STARTS_LOW * word[0].islower()
        | _STARTS_HIGH * word[0].isupper()
        | _IS_ALPHANUMERIC * word.isalnum()
        | HOLDS_FULL_STOP * (word.endswith(".") and word[-2:-1].isalpha())
    )


def find_sentence_ends(traits: Any, gaps: Any, ends: Any) -> int:
    """Writes where each sentence ends into `ends`, and returns how many there are.

    All three are lists or arrays with a number for each token. Numba compiles this very function for large files.
    """
    count = start = 0
    for index in range(1, len(traits)):
        last, following, touches = traits[index - 1], traits[index], gaps[index] == NOTHING
        is_end = gaps[index] == BLANK_LINE or (
            gaps[index] == LINE_BREAK and not last & _LEADS and not following & (_STARTS_LOW | _CONTINUES)
        )
        goes_on = following & (_CONTINUES | _TRAILS_OFF) != 0 or (touches and not following & _STARTS_WITH_LETTER)
        if not is_end and not last & _IS_ALPHANUMERIC and not goes_on:
            closers = 0
            while closers < min(index - start - 1, 4) and traits[index - 1 - closers] & _CLOSES:
                closers += 1
            last = traits[index - 1 - closers]
            if last & _STOPS:
                is_item = index - start == 2 and traits[start] & _NUMBERS_AN_ITEM != 0
                is_end = not is_item and not (following & _STARTS_LOW != 0 and (closers > 0 or touches))
            elif last & _TRAILS_OFF:
                is_end = following & _STARTS_HIGH != 0 and not touches
            else:
                is_end = last & _ABBREVIATES != 0 and following & _OPENS != 0
        if is_end:
            ends[count] = start = index
            count += 1
    if len(traits):
        ends[count] = len(traits)
        count += 1
    return count


def _finished(sentence: list[Token]) -> list[Token]:
    word, start, end = sentence[-1]
    if traits_of(word) & HOLDS_FULL_STOP:
        sentence[-1:] = [Token(word[:-1], start, end - 1), Token(".", end - 1, end)]
    return sentence
