"""The clues that a word's spelling gives to its tag. None is tied to one language.

Saved models hold weights by template and value, so both must keep their meaning.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import repeat
from operator import add, itemgetter

from torchhmm.tagging.sparse_counts import SparseCounts

_MIN_TAG_SHARE = 0.05
_USUAL_TAGS = 3
_NO_TAGS = ("",) * _USUAL_TAGS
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
        self._tags_of = {word: (found + _NO_TAGS)[:_USUAL_TAGS] for word, found in tags_of.items()}
        """Each known word's usual tags, commonest first."""

    def usual_tags(self, word: str) -> tuple[str, ...]:
        """Three strings, commonest tag first; empty ones where it has fewer."""
        return self._tags_of.get(word, _NO_TAGS)

    def __call__(self, words: list[str]) -> Iterator[tuple[str, Iterable[str]]]:
        """Templates, each with its value for every word. Going by template keeps the loops over words in C."""
        lowers, shapes = list(map(str.lower, words)), list(map(word_shape, words))
        heads = list(_slices(shapes, None, 2))
        cases = ["X" if head[:1] == "X" else "x" for head in heads]
        yield "case", cases
        yield "shape", shapes
        yield "head", heads
        yield "tail", _slices(shapes, -2, None)
        yield "digit", ("d" if "d" in shape else "" for shape in shapes)
        yield "size", map(add, cases, map(str, map(min, map(len, words), repeat(10))))
        for size in range(1, 7):
            suffixes = list(_slices(lowers, -size, None))
            yield f"suffix{size}", suffixes
            if size <= 3:
                yield f"case+suffix{size}", map(add, cases, suffixes)
            if size <= 4:
                yield f"prefix{size}", _slices(lowers, None, size)
                # "walked" is a likely verb if "walk" is one.
                stems = map(self._tags_of.get, _slices(lowers, None, -size), repeat(_NO_TAGS))
                yield f"stem{size}", map(add, suffixes, map(itemgetter(0), stems))

        casings = {"lower": lowers, "title": map(str.capitalize, words), "upper": map(str.upper, words)}
        for casing, variants in casings.items():
            tags = [
                _NO_TAGS if variant == word else self._tags_of.get(variant, _NO_TAGS)
                for word, variant in zip(words, variants, strict=True)
            ]
            yield f"head+{casing}", map(add, heads, map(itemgetter(0), tags))
            for rank in range(_USUAL_TAGS if casing != "upper" else 1):
                yield casing, map(itemgetter(rank), tags)
        endings = (lower.rpartition("-")[2] if "-" in lower[1:-1] else None for lower in lowers)
        yield "hyphen", ("" if last is None else "-" + self._tags_of.get(last, _NO_TAGS)[0] for last in endings)
