"""Groups the tokens of raw text into sentences.

The rule sees only numbers: each token's traits, and the kind of gap before it. So Numba can compile the same rule.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING

from torchhmm.storage.text import split_lines
from torchhmm.text.tokenizing.tokenizer import TITLES, Token, split_tokens

if TYPE_CHECKING:
    from numpy import ndarray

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
MIN_WRAPPED = 45
MAX_WRAPPED = 120
# The traits of longer words are not cached.
_LONGEST_REMEMBERED = 64
# A sentence's final punctuation is looked for behind this many closing quotes and brackets.
_MAX_CLOSERS = 4

# The gaps that may stand before a token. A wrapped line's end counts as a space.
NOTHING, SPACE, LINE_BREAK, BLANK_LINE = range(4)

# A token's traits, as bits.
_CLOSES = 1 << 0  # a closing quote or bracket
_CONTINUES = 1 << 1  # punctuation that never begins a sentence
_OPENS = 1 << 2  # a word that often begins one
_LEADS = 1 << 3  # a word after which one does not end, even at a line break
_STOPS = 1 << 4  # final punctuation
_TRAILS_OFF = 1 << 5  # an ellipsis or a smiley
_ABBREVIATES = 1 << 6  # an abbreviation that may end a sentence
_NUMBERS_AN_ITEM = 1 << 7  # the 1 of "1. Preheat the oven"
_STARTS_WITH_LETTER = 1 << 8
_STARTS_LOWER = 1 << 9
_STARTS_UPPER = 1 << 10
_IS_ALPHANUMERIC = 1 << 11
HOLDS_FULL_STOP = 1 << 12
"""An abbreviation that ends a sentence gives up its full stop to it."""


def tokenize(text: str) -> list[list[Token]]:
    """Split raw English text into sentences and tokens, as the bundled models expect them.

    It follows the conventions of the English Web Treebank: punctuation and clitics such as "n't" are tokens of their
    own, while URLs, numbers and abbreviations stay whole. A blank line always ends a sentence. A single line break may
    end one too, unless the line looks hard-wrapped. The time is linear in the length of the text.

    Args:
        text: any number of lines and paragraphs.

    Returns:
        A list of tokens for each sentence. A token is a named tuple `(word, start, end)`, and `text[start:end]` is
        its word.

    Raises:
        TypeError: if `text` is not a string.

    Example:
        >>> import torchhmm
        >>> first, second = torchhmm.tokenize("Dr. Lee can't come. Why not?")
        >>> [token.word for token in first]
        ['Dr.', 'Lee', 'ca', "n't", 'come', '.']
        >>> second[0]
        Token(word='Why', start=20, end=23)
    """
    if not isinstance(text, str):
        raise TypeError(f"text must be a string, got {type(text).__name__}")
    return split_sentences(split_lines(text))


def split_sentences(lines: Iterable[str], offset: int = 0) -> list[list[Token]]:
    """The sentences of some lines, which keep their line ends and begin `offset` characters into their text."""
    tokens, gaps = _tokens_and_gaps(lines, offset)
    traits = [traits_of(token.word) for token in tokens]
    ends = [0] * len(tokens)
    sentence_count = find_sentence_ends(traits, gaps, ends)
    return [_with_full_stop(tokens[start:end]) for start, end in pairwise([0, *ends[:sentence_count]])]


def _tokens_and_gaps(lines: Iterable[str], offset: int) -> tuple[list[Token], list[int]]:
    """Every token, and the gap before each."""
    tokens: list[Token] = []
    gaps = []
    gap_before_line = BLANK_LINE
    for line in lines:
        line_tokens = list(split_tokens(line, offset))
        if line_tokens:
            tokens += line_tokens
            gaps.append(gap_before_line)
            gaps += [SPACE if previous.end < token.start else NOTHING for previous, token in pairwise(line_tokens)]
            gap_before_line = SPACE if looks_wrapped(line_tokens[-1].end - offset) else LINE_BREAK
        else:
            gap_before_line = BLANK_LINE
        offset += len(line)
    return tokens, gaps


def looks_wrapped(characters: int) -> bool:
    """Whether a line of this length seems to have ended only because it was full."""
    return MIN_WRAPPED <= characters <= MAX_WRAPPED


def has_final_punctuation(line: str) -> bool:
    """Whether the line ends as a sentence does, apart from any closing quotes and brackets."""
    for token in reversed(list(split_tokens(line))):
        traits = traits_of(token.word)
        if not traits & _CLOSES:
            return bool(traits & _STOPS)
    return False


def traits_of(word: str) -> int:
    """All that the rule for sentences asks of a token, as bits."""
    return _remembered_traits(word) if len(word) <= _LONGEST_REMEMBERED else _traits(word)


def _traits(word: str) -> int:
    traits = 0
    if word in _CLOSERS:
        traits |= _CLOSES
    if word in _CONTINUERS:
        traits |= _CONTINUES
    if word in _OPENERS:
        traits |= _OPENS
    if word in _LEADS_ON or word in _NEVER_LAST:
        traits |= _LEADS
    if _FULL_STOP.fullmatch(word):
        traits |= _STOPS
    if _ELLIPSIS.fullmatch(word) or _SMILEY.fullmatch(word):
        traits |= _TRAILS_OFF
    if word.endswith(".") and word not in _NEVER_LAST:
        traits |= _ABBREVIATES
    if word.isdigit() and len(word) <= 2:
        traits |= _NUMBERS_AN_ITEM
    if word[0].isalpha():
        traits |= _STARTS_WITH_LETTER
    if word[0].islower():
        traits |= _STARTS_LOWER
    if word[0].isupper():
        traits |= _STARTS_UPPER
    if word.isalnum():
        traits |= _IS_ALPHANUMERIC
    if word.endswith(".") and word[-2:-1].isalpha():
        traits |= HOLDS_FULL_STOP
    return traits


_remembered_traits = lru_cache(1 << 16)(_traits)


def find_sentence_ends(traits: "list[int] | ndarray", gaps: "list[int] | ndarray", ends: "list[int] | ndarray") -> int:
    """Writes where each sentence ends into `ends`, and returns how many there are.

    All three have a number for each token. Numba compiles this very function for large files, so it calls no other.
    """
    count = 0
    start = 0
    for index in range(1, len(traits)):
        last = traits[index - 1]
        following = traits[index]
        gap = gaps[index]
        touches = gap == NOTHING
        if gap == BLANK_LINE or (
            gap == LINE_BREAK and not last & _LEADS and not following & (_STARTS_LOWER | _CONTINUES)
        ):
            is_end = True
        elif (
            last & _IS_ALPHANUMERIC
            or following & (_CONTINUES | _TRAILS_OFF)
            or (touches and not following & _STARTS_WITH_LETTER)
        ):
            is_end = False
        else:
            # What decides is the token before any closing quotes and brackets.
            closers = 0
            while closers < min(index - start - 1, _MAX_CLOSERS) and traits[index - 1 - closers] & _CLOSES:
                closers += 1
            last = traits[index - 1 - closers]
            if last & _STOPS:
                is_item_number = index - start == 2 and (traits[start] & _NUMBERS_AN_ITEM) != 0
                # As in: "Stop!" she said.
                goes_on = (following & _STARTS_LOWER) != 0 and (closers > 0 or touches)
                is_end = not is_item_number and not goes_on
            elif last & _TRAILS_OFF:
                is_end = (following & _STARTS_UPPER) != 0 and not touches
            else:
                is_end = (last & _ABBREVIATES) != 0 and (following & _OPENS) != 0
        if is_end:
            ends[count] = index
            count += 1
            start = index
    if len(traits):
        ends[count] = len(traits)
        count += 1
    return count


def _with_full_stop(sentence: list[Token]) -> list[Token]:
    """If an abbreviation ends the sentence, its full stop becomes a token."""
    last = sentence[-1]
    if not traits_of(last.word) & HOLDS_FULL_STOP:
        return sentence
    abbreviation = Token(word=last.word[:-1], start=last.start, end=last.end - 1)
    full_stop = Token(word=".", start=last.end - 1, end=last.end)
    return [*sentence[:-1], abbreviation, full_stop]
