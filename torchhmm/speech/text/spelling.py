"""The two spellings of English full contexts, and whether labels fit a voice's questions.

Festival writes `/H:7=5@1=2` where the HTS demo writes `/H:7=5^1=2`. It also counts the content words before a word
from 0, where the demo counts from 1. Either difference changes the answers to questions, with no error.
"""

import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from torchhmm.speech.recordings.labels import Labels
from torchhmm.speech.recordings.questions import Question


class Spelling(NamedTuple):
    phrase_mark: str
    """What stands between a phrase's length and its place in the utterance."""
    first_count: int
    """The count of earlier content words that a phrase's first word has."""


HTS = Spelling(phrase_mark="^", first_count=1)
FESTIVAL = Spelling(phrase_mark="@", first_count=0)

_PHRASE_MARK = re.compile(r"(/H:\w+=\w+)([@^])(?=\w+=\w+\|)")
_CONTENT_COUNT = re.compile(r"(/E:\w+\+\d+@(\d+)\+\d+&)(\d+)")
_ASKS_AT_PHRASE_MARK = re.compile(r"\*=[\d?]+([@^])\*|\*([@^])[\d?]+=\*")
# A pattern that asks for one field's value, between the marks on each side of it.
_ASKS_FOR_VALUE = re.compile(r"(?:\*(/[A-Z]:|[^\w*?]|_))?[A-Za-z0-9?]+(?:(/[A-Z]:|[^\w*?]|_)\*)?")
_ANY_VALUE = r"-?[A-Za-z0-9]+(?:-[LH]%|#)?"


def respelled(contexts: list[str], spelling: Spelling) -> list[str]:
    """One utterance's contexts in `spelling`. Those that have it already, or have neither, stay as they are."""
    marks = {match[2] for match in map(_PHRASE_MARK.search, contexts) if match}
    if marks <= {spelling.phrase_mark}:
        return contexts
    counts = filter(None, map(_CONTENT_COUNT.search, contexts))
    # The labels show where their own count starts, which has varied among Festival's releases.
    first_count = min((int(match[3]) for match in counts if match[2] == "1"), default=spelling.first_count)
    shift = spelling.first_count - first_count

    def respell(context: str) -> str:
        marked = _PHRASE_MARK.sub(lambda match: match[1] + spelling.phrase_mark, context)
        return _CONTENT_COUNT.sub(lambda match: f"{match[1]}{int(match[3]) + shift}", marked)

    return list(map(respell, contexts))


class _Field(NamedTuple):
    """A field of a context, known by the marks around it. An empty mark is the context's start or end."""

    before: str
    after: str


class LabelFitter:
    """Brings labels to the spelling that some questions expect, and warns of fields that the labels lack.

    A voice keeps only the questions that divided its training labels. So they show how those were spelled.
    """

    def __init__(self, questions: Sequence[Question]) -> None:
        self._questions = questions
        self._spelling = _spelling_of(questions)
        self._fields = [set(map(_field_of, question)) for question in questions]

    def fitted(self, labels: Labels) -> Labels:
        if self._spelling is None or labels.is_plain:
            return labels
        return labels._replace(contexts=respelled(labels.contexts, self._spelling))

    def unanswerable(self, labels: Labels) -> list[Question]:
        """The questions that ask only for fields that no label has, so that their answer is always no."""
        text = "\n".join(labels.phone_contexts() if labels.is_plain else labels.contexts)
        asked = set().union(*self._fields)
        lacking = {field for field in asked if field is not None and not _expression_for(field).search(text)}
        pairs = zip(self._questions, self._fields, strict=True)
        return [question for question, fields in pairs if fields and fields <= lacking]

    def warn_of_misfit(self, labels: Labels) -> bool:
        """Returns whether it warned."""
        unanswerable = self.unanswerable(labels)
        if unanswerable:
            cause = "these are bare phones, which lack" if labels.is_plain else "these labels lack"
            warnings.warn(
                f"{labels.name}: {cause} the fields for {len(unanswerable):,} of the voice's {len(self._questions):,} "
                f"questions, such as {unanswerable[0][0]!r}, so it will sound worse; "
                "use labels in the format that the questions were written for",
                stacklevel=3,
            )
        return bool(unanswerable)


def _spelling_of(questions: Sequence[Question]) -> Spelling | None:
    """None if the questions do not tell, or allow both."""
    matches = (_ASKS_AT_PHRASE_MARK.fullmatch(pattern) for question in questions for pattern in question)
    marks = {match[1] or match[2] for match in matches if match}
    return next((spelling for spelling in (HTS, FESTIVAL) if marks == {spelling.phrase_mark}), None)


def _field_of(pattern: str) -> _Field | None:
    """None for a pattern of any other form, which is taken to fit."""
    match = _ASKS_FOR_VALUE.fullmatch(pattern)
    if match is None or not (match[1] or match[2]):
        return None
    return _Field(before=match[1] or "", after=match[2] or "")


@lru_cache(1024)
def _expression_for(field: _Field) -> re.Pattern[str]:
    before = re.escape(field.before) or "^"
    after = re.escape(field.after) or "$"
    return re.compile(before + _ANY_VALUE + after, re.MULTILINE)
