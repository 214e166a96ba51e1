"""The clues that a word's spelling gives to its tag. None is tied to one language.

Saved models hold weights by template and value, so both must keep their meaning.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from operator import itemgetter, ne

import numpy as np

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.text.values import Values, distinct_numbers

_MIN_TAG_SHARE = 0.05
_USUAL_TAGS = 3
_NO_TAGS = ("",) * _USUAL_TAGS
_FIRST = itemgetter(0)
_SIZES = list(map(str, range(11)))
_REPEATED = re.compile(r"(.)(?=\1)", re.DOTALL)


def _character_shape(character: str) -> str:
    if character.isupper():
        return "X"
    category = unicodedata.category(character)
    return "x" if category[0] in "LM" else "d" if category[0] == "N" else "☺" if category == "So" else character


_ASCII_SHAPES = {code: _character_shape(chr(code)) for code in range(128)}


def word_shape(word: str) -> str:
    """The shape of McCoy-3 is XxXx-d."""
    if word.isalpha() and word[1:].islower():
        return "Xx" if word[0].isupper() else "x"
    shapes = word.translate(_ASCII_SHAPES) if word.isascii() else "".join(map(_character_shape, word))
    return _REPEATED.sub("", shapes)[:12]


def _slices(texts: list[str], start: int | None, stop: int | None) -> Iterator[str]:
    return map(itemgetter(slice(start, stop)), texts)


class Spelling:
    def __init__(self, words: list[str], tags: list[str], word_tags: SparseCounts) -> None:
        """`word_tags` [words, tags] counts a corpus."""
        rows, values = word_tags.rows, word_tags.values
        usual = values > _MIN_TAG_SHARE * word_tags.row_totals(len(words))[rows]
        order = values[usual].argsort(descending=True, stable=True)
        names = [" " + tag for tag in tags]
        tags_of: dict[str, tuple[str, ...]] = {}
        for row, tag in zip(rows[usual][order].tolist(), word_tags.columns[usual][order].tolist(), strict=True):
            tags_of[words[row]] = (*tags_of.get(words[row], ()), names[tag])
        usual_tags = Values.grouped([_NO_TAGS, *((found + _NO_TAGS)[:_USUAL_TAGS] for found in tags_of.values())])
        self._usual: list[tuple[str, ...]] = list(usual_tags.listed)
        self._usual_of = dict(zip(tags_of, usual_tags.numbers()[1:].tolist(), strict=True))
        """For each known word, where `_usual` has its usual tags, commonest first."""

    def usual_tags(self, word: str) -> tuple[str, ...]:
        """Three strings, commonest tag first; empty ones where it has fewer."""
        return self._usual[self._usual_of.get(word, 0)]

    def __call__(self, words: list[str]) -> Iterator[tuple[str, Values]]:
        """Templates, each with its value for every word. Going by template keeps the loops over words in C."""
        lowers, shapes = list(map(str.lower, words)), Values.grouped(map(word_shape, words))
        heads = shapes.regrouped(itemgetter(slice(2)))
        cases = heads.regrouped(lambda head: "X" if head[:1] == "X" else "x")
        yield "case", cases
        yield "shape", shapes
        yield "head", heads
        yield "tail", shapes.map(itemgetter(slice(-2, None)))
        yield "digit", shapes.map(lambda shape: "d" if "d" in shape else "")
        yield "size", cases.then(Values(_SIZES, np.fromiter(map(len, words), np.int64).clip(max=len(_SIZES) - 1)))
        suffixes, prefixes = (
            {3: Values.grouped(_slices(lowers, -3, None))},
            {3: Values.grouped(_slices(lowers, None, 3))},
        )
        for size in (2, 1):
            suffixes[size] = suffixes[size + 1].regrouped(itemgetter(slice(-size, None)))
            prefixes[size] = prefixes[size + 1].regrouped(itemgetter(slice(size)))
        suffixes[4], prefixes[4] = Values.grouped(_slices(lowers, -4, None)), Values(_slices(lowers, None, 4))
        for size in range(1, 7):
            yield f"suffix{size}", suffixes.get(size) or Values(_slices(lowers, -size, None))
            if size <= 3:
                yield f"case+suffix{size}", cases.then(suffixes[size])
            if size <= 4:
                yield f"prefix{size}", prefixes[size]
                # "walked" is a likely verb if "walk" is one.
                yield f"stem{size}", suffixes[size].then(self._tags(_slices(lowers, None, -size)).regrouped(_FIRST))

        casings = {"lower": lowers, "title": list(map(str.capitalize, words)), "upper": list(map(str.upper, words))}
        for casing, variants in casings.items():
            tags = self._tags(variants, np.fromiter(map(ne, variants, words), np.bool_))
            yield f"head+{casing}", heads.then(tags.regrouped(_FIRST))
            for rank in range(_USUAL_TAGS if casing != "upper" else 1):
                yield casing, tags.map(itemgetter(rank))
        endings = [lower.rpartition("-")[2] if "-" in lower and "-" in lower[1:-1] else None for lower in lowers]
        yield "hyphen", Values.grouped(endings).map(lambda last: "" if last is None else "-" + self.usual_tags(last)[0])

    def _tags(self, words: Iterable[str], is_wanted: np.ndarray | bool = True) -> Values:
        rows = Values(words).look_up(self._usual_of, 0) * is_wanted
        distinct, index = distinct_numbers(rows, len(self._usual))
        return Values([self._usual[row] for row in distinct.tolist()], index)
