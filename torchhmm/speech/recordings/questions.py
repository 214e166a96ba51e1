"""Questions about contexts, as HTS writes them: QS "name" {pattern,...}, with * and ? as wildcards."""

import fnmatch
import os
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy import ndarray

from torchhmm.speech.recordings.labels import NO_PHONE
from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile

Question = tuple[str, ...]
"""Patterns. A context answers yes if any of them matches the whole of it."""

_LINE = re.compile(r"""(?P<kind>C?QS)\s+(?P<name>"[^"]*"|'[^']*'|[^\s{]+)\s*\{(?P<patterns>.*)\}""")
# The patterns for a phone in each of the five places of a context, from two before to two after.
_PLACES = ("{}^*", "*^{}-*", "*-{}+*", "*+{}=*", "*={}@*")


def read_questions(path: PathLike, encoding: str | None = None) -> list[Question]:
    """Merlin's numeric CQS lines are passed over."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such question file; check the path")
    file = TextFile(os.fspath(path), encoding)
    questions = []
    for number, line in enumerate(file.lines(), start=1):
        text = line.strip()
        if not text or text.startswith("#"):
            continue
        match = _LINE.fullmatch(text)
        patterns = _split_patterns(match["patterns"]) if match else []
        if not match or not patterns:
            raise error_at(file.name, number, f'expected QS "name" {{patterns}}, found {excerpt(text)}; mend the line')
        if match["kind"] == "QS":
            questions.append(tuple(_with_wildcards(pattern, match["name"]) for pattern in patterns))
    if not questions:
        raise InputError(f"{file.name}: there are no QS questions; check the file")
    return questions


def _with_wildcards(pattern: str, question_name: str) -> str:
    """As in Merlin, a pattern with no * may match anywhere, or only at the start if its question's name has LL-."""
    if "*" in pattern:
        return pattern
    return f"{pattern}*" if "LL-" in question_name else f"*{pattern}*"


def _split_patterns(listed: str) -> list[str]:
    entries = map(str.strip, listed.split(","))
    return [entry.strip('"') for entry in entries if entry]


def phone_questions(phones: list[str], sounds: ndarray) -> list[Question]:
    """Asks of a phone and two neighbours on each side which it is, and which group with like `sounds` [phones, F]."""
    groups = [[NO_PHONE]]
    for members in _similar_groups(sounds):
        groups.append([phones[member] for member in members])
    return [tuple(map(place.format, group)) for place in _PLACES for group in groups]


def _similar_groups(sounds: ndarray) -> list[list[int]]:
    """Each row alone, and then every group that arises as Ward's method merges the rows, until two groups are left."""
    groups = [[row] for row in range(len(sounds))]
    unmerged = groups.copy()
    while len(unmerged) > 2:
        centres = np.array([sounds[group].mean(0) for group in unmerged])
        sizes = np.array([len(group) for group in unmerged])
        costs = ((centres[:, None] - centres) ** 2).sum(2) / (1 / sizes[:, None] + 1 / sizes)
        np.fill_diagonal(costs, np.inf)
        first, second = np.unravel_index(costs.argmin(), costs.shape)
        merged = unmerged[first] + unmerged[second]
        unmerged = [group for place, group in enumerate(unmerged) if place not in (first, second)]
        unmerged.append(merged)
        groups.append(merged)
    return groups


def answer_questions(questions: Sequence[Question], contexts: Sequence[str]) -> ndarray:
    """[contexts, questions] bool. Each distinct pattern is searched for once, in all the contexts together."""
    text = "\n".join(["", *contexts, ""])
    starts = np.cumsum([0, *(len(context) + 1 for context in contexts)])
    matching: dict[str, ndarray] = {}
    table = np.zeros((len(questions), len(contexts)), bool)
    for row, question in zip(table, questions, strict=True):
        for pattern in question:
            if pattern not in matching:
                matching[pattern] = _matching_contexts(pattern, contexts, text, starts)
            row[matching[pattern]] = True
    return table.T


def _matching_contexts(pattern: str, contexts: Sequence[str], text: str, starts: ndarray) -> ndarray:
    """The numbers of the contexts that match. In `text`, each follows a line end, whose place is in `starts`."""
    core = pattern.strip("*")
    if "*" in core or not core:
        # To fnmatch, a bare [ would open a set of characters.
        escaped = pattern.replace("[", "[[]")
        return np.flatnonzero([fnmatch.fnmatchcase(context, escaped) for context in contexts])
    places = [match.start() for match in _expression_for(pattern).finditer(text)]
    return starts.searchsorted(places, "right") - 1 if places else starts[:0]


# A voice has more patterns than `re` keeps compiled.
@lru_cache(1 << 14)
def _expression_for(pattern: str) -> re.Pattern[str]:
    """For a pattern with no inner *, in lines that each have a line end before and after them."""
    core = ".".join(map(re.escape, pattern.strip("*").split("?")))
    before = "" if pattern.startswith("*") else "\n"
    after = "" if pattern.endswith("*") else "(?=\n)"
    return re.compile(before + core + after)
