"""Scores homographs in sparsely marked Urdu, by plain string handling that shares nothing with the models."""

import re
from collections import Counter, defaultdict

WORD = re.compile("[\u0621-\u063f\u0641-\u065f\u0670-\u06d3]+")
MARKS = "\u064b-\u0652\u0656\u0657\u0670"


def strip(text: str) -> str:
    return re.sub(f"[{MARKS}]", "", text)


def _marks(word: str) -> set[tuple[int, str]]:
    return {(index, mark) for index, marks in enumerate(re.findall(f"[^{MARKS}]([{MARKS}]*)", word)) for mark in marks}


def homograph_errors(
    train: list[str], gold: list[str], restored: list[str], count_bare: bool, left_out: tuple[str, ...] = ()
) -> tuple[int, int, int]:
    """The tokens of homographs, the errors of the commonest form, and those of `restored`.

    A homograph is a word that `train` writes in several ways, among which bare counts if `count_bare`. An output
    may have more marks than the text would write, so it stands for the most fully marked form that it includes.
    The bare words in `left_out` are not scored.
    """
    forms: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for word, count in Counter(WORD.findall("\n".join(train))).items():
        if (count_bare or word != strip(word)) and strip(word) not in left_out:
            forms[strip(word)][word] = count
    tokens = commonest = errors = 0
    for right, predicted in zip(WORD.findall("\n".join(gold)), WORD.findall("\n".join(restored)), strict=True):
        known = forms[strip(right)]
        if len(known) > 1 and (count_bare or right != strip(right)):
            included = [form for form, _ in known.most_common() if _marks(form) <= _marks(predicted)]
            tokens += 1
            commonest += known.most_common(1)[0][0] != right
            errors += max(included, key=lambda form: len(_marks(form)), default=None) != right
    return tokens, commonest, errors
