"""The clues that a word's spelling gives to its tag. None is tied to one language.

A template is a kind of clue, such as "suffix2", and has a value for each word, such as "ed". Saved models hold weights
by template and value, so both must keep their meaning.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from operator import itemgetter, ne
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.text.numbering import look_up
from torchhmm.text.values import Values, distinct_numbers

if TYPE_CHECKING:
    from torchhmm.text.cpu.affixes import Twins
    from torchhmm.text.cpu.pieces import Pieces

MIN_WORDS_TO_FUSE = 1000
"""For fewer new words, the kernels' tables cost more to make than they save."""


class Numberable(Protocol):
    """A value for each word, which can at least be looked up."""

    def look_up(self, numbers: Mapping[str, int], missing: int) -> np.ndarray: ...


ClueValues = TypeVar("ClueValues", bound=Numberable)
Clues = Iterator[tuple[str, Values[str]]]
"""Templates, each with its value for every word."""

# A word's usual tags are its three commonest, of those that it has more than this share of the time.
_MIN_TAG_SHARE = 0.05
_USUAL_TAGS = 3
_NO_TAGS = ("",) * _USUAL_TAGS
_NO_TAGS_ROW = 0
_COMMONEST = itemgetter(0)

_CASINGS = {"lower": str.lower, "title": str.capitalize, "upper": str.upper}
_MAX_SHAPE = 12
_MAX_SUFFIX = 6
_MAX_SUFFIX_WITH_CASE = 3
_MAX_PREFIX = 4
# All longer words count as this long.
_MAX_SIZE = 10
_SIZE_NAMES = [str(size) for size in range(_MAX_SIZE + 1)]
_REPEATED = re.compile(r"(.)(?=\1)", re.DOTALL)
# What may stand inside a word: hyphens, apostrophes, zero-width joiners, and the separators of a number.
_JOINER = re.compile(r"(?<=.)[-'\u200c\u200d](?=.)|(?<=\d)[.,:/](?=\d)")
_EMOJI_MARKS = frozenset("\ufe0f\u20e3")


def _character_shape(character: str) -> str:
    if character.isupper():
        return "X"
    category = unicodedata.category(character)
    if category[0] in "LM":  # letters and marks
        return "x"
    if category[0] == "N":
        return "d"
    return "☺" if category == "So" else character  # "other symbols", such as emoji


_ASCII_SHAPES = {code: _character_shape(chr(code)) for code in range(128)}


def word_shape(word: str) -> str:
    """The kinds of the word's characters, with each run written once: the shape of McCoy-3 is XxXx-d."""
    if word.isalpha() and word[1:].islower():
        return "Xx" if word[0].isupper() else "x"
    shapes = word.translate(_ASCII_SHAPES) if word.isascii() else "".join(map(_character_shape, word))
    return _REPEATED.sub("", shapes)[:_MAX_SHAPE]


def is_symbol(word: str) -> bool:
    """Whether the word has no letter or digit, as a full stop, an arrow and most smileys have none."""
    return not any(map(str.isalnum, word))


def is_spelt_out(word: str) -> bool:
    """Whether the word is of letters or digits, as bb, gr8, b-day and 3.5 are, and :D and <3 are not."""
    if word.isalnum():
        return True
    if not word[:1].isalnum() or not _EMOJI_MARKS.isdisjoint(word):
        return False
    joined = _JOINER.sub("", word)
    return joined.isalnum() if joined.isascii() else all(_character_shape(letter) in "Xxd" for letter in joined)


def are_spelt_out(words: list[str]) -> np.ndarray:
    """[n] bool: `is_spelt_out`. Most words are settled without a call in Python."""
    answers = np.fromiter(map(str.isalnum, words), bool, len(words))
    others = np.flatnonzero(~answers)
    answers[others] = [is_spelt_out(words[index]) for index in others.tolist()]
    return answers


def _slices(texts: list[str], start: int | None, stop: int | None) -> Iterator[str]:
    return map(itemgetter(slice(start, stop)), texts)


class Spelling:
    """Lists the clues of words. Some clues are the usual tags of related words, such as a word's stem.

    `word_tags` [words, tags] counts how often each of `words` has each of `tags` in a corpus.
    """

    def __init__(self, words: list[str], tags: list[str], word_tags: SparseCounts) -> None:
        tags_by_word = _frequent_tags(words, tags, word_tags)
        padded = ((frequent + _NO_TAGS)[:_USUAL_TAGS] for frequent in tags_by_word.values())
        grouped = Values.grouped([_NO_TAGS, *padded])
        self._usual: list[tuple[str, ...]] = list(grouped.listed)
        """Every distinct list of usual tags. The first is that of an unknown word."""
        self._usual_of = dict(zip(tags_by_word, grouped.numbers()[1:].tolist(), strict=True))
        """For each known word, the row of `_usual` that has its usual tags."""

    def usual_tags(self, word: str) -> tuple[str, ...]:
        """Three strings: the word's usual tags, commonest first and each after a space, and then empty ones."""
        return self._usual[self._usual_of.get(word, _NO_TAGS_ROW)]

    def __call__(self, words: list[str]) -> Clues:
        """Every template's values for the words. Going by template keeps the loops over words in C."""
        variants = {casing: list(map(recase, words)) for casing, recase in _CASINGS.items()}
        shapes = Values.grouped(map(word_shape, words))
        affix_clues = partial(self._affix_clues, variants["lower"])
        return self._clues(words, shapes, affix_clues, self._variant_rows(words, variants))

    def to_look_up(self, words: list[str], fused: bool) -> Iterator[tuple[str, Numberable]]:
        """The same, by the CPU's kernels if `fused`. The mappings in which they are looked up must not change."""
        if not fused or len(words) < MIN_WORDS_TO_FUSE:
            return self(words)
        from torchhmm.text.cpu.affixes import Letters

        letters = Letters(words)
        variants = {casing: letters.recased(recase) for casing, recase in _CASINGS.items()}
        shapes = letters.shapes(_character_shape, _MAX_SHAPE)
        affix_clues = partial(self._fused_affix_clues, variants["lower"])
        return self._clues(words, shapes, affix_clues, self._fused_variant_rows(letters.pieces, variants))

    def _clues(
        self,
        words: list[str],
        shapes: Values[str],
        affix_clues: Callable[[Values[str]], Iterator[tuple[str, ClueValues]]],
        variant_rows: dict[str, np.ndarray],
    ) -> Iterator[tuple[str, Values[str] | ClueValues]]:
        heads = shapes.regrouped(itemgetter(slice(2)))
        cases = heads.regrouped(lambda head: "X" if head[:1] == "X" else "x")
        sizes = np.fromiter(map(len, words), np.int64).clip(max=_MAX_SIZE)
        yield "case", cases
        yield "shape", shapes
        yield "head", heads
        yield "tail", shapes.map(itemgetter(slice(-2, None)))
        yield "digit", shapes.map(lambda shape: "d" if "d" in shape else "")
        yield "size", cases.then(Values(_SIZE_NAMES, sizes))
        yield from affix_clues(cases)
        yield from self._casing_clues(variant_rows, heads)
        yield "hyphen", self._tags_after_hyphen(words)

    def _affix_clues(self, lowers: list[str], cases: Values[str]) -> Clues:
        # Short affixes are few, so they are grouped, and each is cut from the distinct affixes one letter longer.
        suffixes = {3: Values.grouped(_slices(lowers, -3, None)), 4: Values.grouped(_slices(lowers, -4, None))}
        prefixes = {3: Values.grouped(_slices(lowers, None, 3)), 4: Values(_slices(lowers, None, 4))}
        for size in (2, 1):
            suffixes[size] = suffixes[size + 1].regrouped(itemgetter(slice(-size, None)))
            prefixes[size] = prefixes[size + 1].regrouped(itemgetter(slice(size)))
        for size in range(1, _MAX_SUFFIX + 1):
            yield f"suffix{size}", suffixes.get(size) or Values(_slices(lowers, -size, None))
            if size <= _MAX_SUFFIX_WITH_CASE:
                yield f"case+suffix{size}", cases.then(suffixes[size])
            if size <= _MAX_PREFIX:
                yield f"prefix{size}", prefixes[size]
                # "walked" is a likely verb if "walk" is one.
                stem_tags = self._grouped_tags(self._rows_of(_slices(lowers, None, -size)))
                yield f"stem{size}", suffixes[size].then(stem_tags.regrouped(_COMMONEST))

    def _fused_affix_clues(self, lowers: "Pieces", cases: Values[str]) -> Iterator[tuple[str, Numberable]]:
        from torchhmm.text.cpu.affixes import JoinedPieces
        from torchhmm.text.cpu.pieces import Pieces

        twins, commonest_tags = self._fused_tables
        case_marks = Pieces.of(list(cases.listed)).take(cases.numbers())
        for size in range(1, _MAX_SUFFIX + 1):
            suffixes = lowers.last(size)
            yield f"suffix{size}", JoinedPieces(twins, suffixes)
            if size <= _MAX_SUFFIX_WITH_CASE:
                yield f"case+suffix{size}", JoinedPieces(twins, case_marks, suffixes)
            if size <= _MAX_PREFIX:
                yield f"prefix{size}", JoinedPieces(twins, lowers.first(size))
                stem_rows = JoinedPieces(twins, lowers.without_last(size)).look_up(self._usual_of, _NO_TAGS_ROW)
                yield f"stem{size}", JoinedPieces(twins, suffixes, commonest_tags.take(stem_rows))

    @cached_property
    def _fused_tables(self) -> tuple["Twins", "Pieces"]:
        from torchhmm.text.cpu.affixes import Twins
        from torchhmm.text.cpu.pieces import Pieces

        return Twins(), Pieces.of(list(map(_COMMONEST, self._usual)))

    def _variant_rows(self, words: list[str], variants: dict[str, list[str]]) -> dict[str, np.ndarray]:
        """By casing, the row of usual tags of each word when it is written so. A word that stays the same has none."""
        rows = {}
        for casing, recased in variants.items():
            differs = np.fromiter(map(ne, recased, words), np.bool_)
            rows[casing] = np.where(differs, self._rows_of(recased), _NO_TAGS_ROW)
        return rows

    def _fused_variant_rows(self, words: "Pieces", variants: dict[str, "Pieces"]) -> dict[str, np.ndarray]:
        twins, _ = self._fused_tables
        known_words = twins.of(self._usual_of)
        word_places = known_words.find(words)
        rows = {}
        for casing, recased in variants.items():
            places = known_words.find(recased)
            rows[casing] = np.where(places != word_places, known_words.numbers_at(places, _NO_TAGS_ROW), _NO_TAGS_ROW)
        return rows

    def _casing_clues(self, variant_rows: dict[str, np.ndarray], heads: Values[str]) -> Clues:
        """The usual tags of each word when it is written in another case."""
        for casing, rows in variant_rows.items():
            tags = self._grouped_tags(rows)
            yield f"head+{casing}", heads.then(tags.regrouped(_COMMONEST))
            for rank in range(1 if casing == "upper" else _USUAL_TAGS):
                yield casing, tags.map(itemgetter(rank))

    def _tags_after_hyphen(self, words: list[str]) -> Values[str]:
        """For a word with a hyphen inside it, the commonest tag of its last part."""
        # The first test is quicker, and settles most words.
        last_parts = [word.rpartition("-")[2].lower() if "-" in word and "-" in word[1:-1] else None for word in words]
        return Values.grouped(last_parts).map(lambda part: "" if part is None else "-" + self.usual_tags(part)[0])

    def _rows_of(self, words: Iterable[str]) -> np.ndarray:
        return look_up(self._usual_of, words, _NO_TAGS_ROW)

    def _grouped_tags(self, rows: np.ndarray) -> Values[tuple[str, ...]]:
        distinct_rows, index = distinct_numbers(rows, len(self._usual))
        return Values([self._usual[row] for row in distinct_rows.tolist()], index)


def _frequent_tags(words: list[str], tags: list[str], word_tags: SparseCounts) -> dict[str, tuple[str, ...]]:
    """Each word's tags that pass `_MIN_TAG_SHARE`, commonest first. A space before each sets it off when joined."""
    word_totals = word_tags.row_totals(len(words))
    is_frequent = word_tags.values > _MIN_TAG_SHARE * word_totals[word_tags.rows]
    order = word_tags.values[is_frequent].argsort(descending=True, stable=True)
    word_ids = word_tags.rows[is_frequent][order].tolist()
    tag_ids = word_tags.columns[is_frequent][order].tolist()
    names = [" " + tag for tag in tags]
    tags_by_word: dict[str, tuple[str, ...]] = {}
    for word_id, tag_id in zip(word_ids, tag_ids, strict=True):
        word = words[word_id]
        tags_by_word[word] = (*tags_by_word.get(word, ()), names[tag_id])
    return tags_by_word
