"""Cuts text of any length into sentences that are short enough to say, holding only a little of it at once."""

import re
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchhmm.speech.text.cleaning import speakable
from torchhmm.storage.errors import visible
from torchhmm.text.tokenizing.sentences import tokenize

CLAUSE_PAUSE = 0.25
SENTENCE_PAUSE = 0.55
PARAGRAPH_PAUSE = 0.9
"""These three are in seconds."""
MAX_CHARACTERS = 240
"""A longer sentence is said in parts."""

_CHUNK_CHARACTERS = 20_000
_MAX_SHOWN = 8
_BLANK_LINE = re.compile(r"\n *\n\s*")
# Where a long sentence may be cut, best first.
_CUTS = [re.compile(cut) for cut in (r"[;:.!?] ", r", ", r" (?=(?:and|but|or|which|that|because|when|while) )", r" ")]


class Sentence(NamedTuple):
    text: str
    """In printable ASCII, with single spaces."""
    pause: float
    """The seconds of silence before it, unless it comes first."""


def sentences_of(lines: Iterable[str], name: str) -> Iterator[Sentence]:
    """`lines` keep their line ends. At the end, it warns of characters that cannot be said."""
    left_out: dict[str, None] = {}
    waiting = ""
    pause = PARAGRAPH_PAUSE
    for chunk in _chunks(lines):
        cleaned = speakable(chunk)
        left_out |= dict.fromkeys(cleaned.left_out)
        waiting += cleaned.text
        if len(waiting) < _CHUNK_CHARACTERS:
            continue
        # The last sentence may go on in the next chunk, so it waits.
        placed = list(_placed_sentences(waiting, pause))
        yield from (sentence for _, sentence in placed[:-1])
        if placed:
            start, last = placed[-1]
            waiting = re.sub(r"\s{3,}", _shortest_equal_gap, waiting[start:])
            pause = last.pause
        else:
            waiting = ""
    yield from (sentence for _, sentence in _placed_sentences(waiting, pause))
    if left_out:
        shown = " ".join(map(visible, list(left_out)[:_MAX_SHOWN])) + " …" * (len(left_out) > _MAX_SHOWN)
        warnings.warn(f"{name}: left out characters that have no English reading: {shown}", stacklevel=2)


def _chunks(lines: Iterable[str]) -> Iterator[str]:
    """The lines with LF for an end, and long ones in pieces, which end at a space if they can."""
    for line in lines:
        text = line.replace("\r\n", "\n").replace("\r", "\n")
        start = 0
        while len(text) - start > _CHUNK_CHARACTERS:
            end = text.rfind(" ", start, start + _CHUNK_CHARACTERS) + 1 or start + _CHUNK_CHARACTERS
            yield text[start:end]
            start = end
        yield text[start:]


def _shortest_equal_gap(gap: re.Match[str]) -> str:
    return "\n" * min(gap[0].count("\n"), 2) or " "


def _placed_sentences(text: str, first_pause: float) -> Iterator[tuple[int, Sentence]]:
    """Each sentence or part of one, after where it starts in `text`."""
    previous_end = None
    for tokens in tokenize(text):
        start = tokens[0].start
        if previous_end is None:
            pause = first_pause
        else:
            pause = PARAGRAPH_PAUSE if _BLANK_LINE.search(text, previous_end, start) else SENTENCE_PAUSE
        previous_end = tokens[-1].end
        for part in _parts(text[start:previous_end].replace("\n", " ")):
            if part.strip():
                yield start, Sentence(text=" ".join(part.split()), pause=pause)
                pause = CLAUSE_PAUSE
            start += len(part)


def _parts(sentence: str) -> Iterator[str]:
    """Pieces that add up to the sentence. Each cut leaves at least a quarter of the limit on both its sides."""
    margin = MAX_CHARACTERS // 4
    start = 0
    while len(sentence) - start > MAX_CHARACTERS:
        latest = min(start + MAX_CHARACTERS, len(sentence) - margin)
        places = ([match.end() for match in cut.finditer(sentence, start + margin, latest)] for cut in _CUTS)
        end = next(filter(None, places), [latest])[-1]
        yield sentence[start:end]
        start = end
    yield sentence[start:]
