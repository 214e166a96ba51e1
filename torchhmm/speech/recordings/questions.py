"""Questions about contexts, as HTS writes them: QS "name" {pattern,...}, with * and ? as wildcards."""

import fnmatch
import os
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy import ndarray

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile

Question = tuple[str, ...]

_LINE = re.compile(r"""(C?QS)\s+("[^"]*"|'[^']*'|[^\s{]+)\s*\{(.*)\}""")
_PLACES = ("{}^*", "*^{}-*", "*-{}+*", "*+{}=*", "*={}@*")


def read_questions(path: PathLike, encoding: str | None = None) -> list[Question]:
    """Merlin's numeric CQS lines are passed over. As in Merlin, a pattern with no * may match anywhere."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such question file; check the path")
    file, questions = TextFile(os.fspath(path), encoding), []
    for number, line in enumerate(file.lines(), start=1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        found = _LINE.fullmatch(line.strip())
        patterns = [own.strip().strip('"') for own in found[3].split(",") if own.strip()] if found else []
        if not found or not patterns:
            raise error_at(
                file.name, number, f'expected QS "name" {{patterns}}, found {excerpt(line.strip())}; mend the line'
            )
        if found[1] == "QS":
            questions.append(tuple(own if "*" in own else f"*{own}*" for own in patterns))
    if not questions:
        raise InputError(f"{file.name}: there are no QS questions; check the file")
    return questions


def phone_questions(phones: list[str], sounds: ndarray) -> list[Question]:
    """About two phones on each side: which it is, and which group of those with like `sounds` [phones, F]."""
    groups, open_groups = [[index] for index in range(len(phones))], list(range(len(phones)))
    while len(open_groups) > 2:
        centres, sizes = (
            np.array([sounds[groups[own]].mean(0) for own in open_groups]),
            np.array([len(groups[own]) for own in open_groups]),
        )
        # Ward's criterion.
        costs = ((centres[:, None] - centres) ** 2).sum(2) / (1 / sizes[:, None] + 1 / sizes)
        np.fill_diagonal(costs, np.inf)
        pair = [open_groups[own] for own in np.unravel_index(costs.argmin(), costs.shape)]
        open_groups = [*(own for own in open_groups if own not in pair), len(groups)]
        groups.append(groups[pair[0]] + groups[pair[1]])
    named = [["x"], *([phones[index] for index in group] for group in groups)]
    return [tuple(place.format(phone) for phone in group) for place in _PLACES for group in named]


def answers(questions: Sequence[Question], contexts: Sequence[str]) -> ndarray:
    """[contexts, questions] bool. Each distinct pattern is searched for once, in all the contexts together."""
    text, starts = "\n".join(["", *contexts, ""]), np.cumsum([0, *(len(context) + 1 for context in contexts)])
    matches: dict[str, ndarray] = {}
    table = np.zeros((len(questions), len(contexts)), bool)
    for row, question in zip(table, questions, strict=True):
        for pattern in question:
            if pattern not in matches:
                matches[pattern] = _matching(pattern, text, starts, contexts)
            row[matches[pattern]] = True
    return table.T


def _matching(pattern: str, text: str, starts: ndarray, contexts: Sequence[str]) -> ndarray:
    core = pattern.strip("*")
    if "*" in core or not core:
        return np.flatnonzero([fnmatch.fnmatchcase(context, pattern.replace("[", "[[]")) for context in contexts])
    places = [found.start() for found in _search_for(pattern).finditer(text)]
    return starts.searchsorted(places, "right") - 1 if places else starts[:0]


# A voice has more patterns than `re` keeps compiled.
@lru_cache(1 << 14)
def _search_for(pattern: str) -> re.Pattern[str]:
    """For a pattern with no inner *, in lines that each have a line end before and after them."""
    core = ".".join(map(re.escape, pattern.strip("*").split("?")))
    return re.compile("\n" * (pattern[0] != "*") + core + "(?=\n)" * (pattern[-1] != "*"))
