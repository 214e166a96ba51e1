"""Groups the tokens of raw text into sentences."""

import re
from collections.abc import Iterable, Iterator

from torchhmm.storage.text import split_lines
from torchhmm.tagging.tokenizer import TITLES, Token, split_tokens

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
# Hard-wrapped lines have lengths in this range. A line outside it was ended on purpose.
_WRAPPED = range(45, 121)


def tokenize(text: str) -> list[list[Token]]:
    """Split raw English text into sentences of (word, start, end), as the bundled models expect them."""
    if not isinstance(text, str):
        raise TypeError(f"text must be a string, got {type(text).__name__}")
    return list(split_sentences(split_lines(text)))


def split_sentences(lines: Iterable[str]) -> Iterator[list[Token]]:
    """`lines` keep their line ends, so that offsets count from the start of the text."""
    sentence: list[Token] = []
    offset, ended_on_purpose = 0, False
    for line in lines:
        tokens = list(split_tokens(line, offset))
        offset += len(line)
        if sentence and (not tokens or (ended_on_purpose and _breaks_at_line_end(sentence[-1], tokens[0]))):
            yield _finished(sentence)
            sentence = []
        for token in tokens:
            if sentence and not sentence[-1].word.isalnum() and _ends_before(sentence, token):
                yield _finished(sentence)
                sentence = []
            sentence.append(token)
        ended_on_purpose = len(line.rstrip()) not in _WRAPPED
    if sentence:
        yield _finished(sentence)


def _breaks_at_line_end(last: Token, following: Token) -> bool:
    leads_on = last.word in _LEADS_ON or last.word in _NEVER_LAST
    return not leads_on and not following.word[0].islower() and following.word not in _CONTINUERS


def _ends_before(sentence: list[Token], following: Token) -> bool:
    word, touching = following.word, following.start == sentence[-1].end
    if (
        word in _CONTINUERS
        or (touching and not word[0].isalpha())
        or _SMILEY.fullmatch(word)
        or _ELLIPSIS.fullmatch(word)
    ):
        return False
    closers = 0
    while closers < min(len(sentence) - 1, 4) and sentence[-1 - closers].word in _CLOSERS:
        closers += 1
    last = sentence[-1 - closers].word
    if _FULL_STOP.fullmatch(last):
        if len(sentence) == 2 and sentence[0].word.isdigit() and len(sentence[0].word) <= 2:
            return False  # the number of a list item
        return not word[0].islower() or not (closers or touching)
    if _ELLIPSIS.fullmatch(last) or _SMILEY.fullmatch(last):
        return word[0].isupper() and not touching
    return last.endswith(".") and last not in _NEVER_LAST and word in _OPENERS


def _finished(sentence: list[Token]) -> list[Token]:
    """A final abbreviation gives up its full stop to the sentence."""
    word, start, end = sentence[-1]
    if word.endswith(".") and word[-2:-1].isalpha():
        sentence[-1:] = [Token(word[:-1], start, end - 1), Token(".", end - 1, end)]
    return sentence
