"""The attributes of a word or an input, and the templates that make features of them.

Saved models hold weights by attribute and template, so the attributes must keep their meaning.
"""

from collections.abc import Iterator
from itertools import product, repeat
from typing import NamedTuple

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.text.spelling import Spelling
from torchhmm.text.values import Values
from torchhmm.text.words import normal_form, number_words

REACH = 2
"""How many words to each side a template may look."""
# A rarer word's own tags would give the answer away in training, and mislead on new text.
_MIN_COUNT_FOR_TAGS = 4


class Part(NamedTuple):
    """An attribute of the word (column 0) or of an input, `offset` words along."""

    column: int
    attribute: str
    offset: int


Template = tuple[Part, ...]


class Attributes:
    def __init__(self, words: list[str], tags: list[str], word_tags: SparseCounts) -> None:
        """`word_tags` [words, tags] counts the training data."""
        self.words, self.word_tags = words, word_tags
        self._spelling = Spelling(words, tags, word_tags)
        self._known = {spelling: words[number] for spelling, number in number_words(words).items()}
        self._lowers = {lower: lower for lower in map(str.lower, words)}
        is_frequent = (word_tags.row_totals(len(words)) >= _MIN_COUNT_FOR_TAGS).tolist()
        self._usual = {
            word: self._spelling.usual_tags(word) for word, kept in zip(words, is_frequent, strict=True) if kept
        }

    def __call__(self, column: int, strings: list[str]) -> Iterator[tuple[str, Values]]:
        """Attributes, each with its value for every string. An empty value is no feature."""
        forms = list(map(normal_form, strings))
        if column:
            yield "value", Values(forms)
            return
        known = list(map(self._known.get, forms, repeat("")))
        forms = [own or form for own, form in zip(known, forms, strict=True)]
        lowers = list(map(str.lower, forms))
        yield "word", Values(map(self._lowers.get, lowers, repeat("")))
        yield "cased", Values(known)
        usual = Values.grouped(map(self._usual.get, forms, map(self._usual.get, lowers)))
        yield (
            "tag",
            Values(
                tags[0] if tags else "?X" if form[:1].isupper() else "?"
                for tags, form in zip(usual, forms, strict=True)
            ),
        )
        yield "tags", usual.map(lambda tags: "".join(sorted(tags)) if tags else "?")
        seen: dict[str, int] = {}
        for name, values in self._spelling(forms):
            seen[name] = seen.get(name, 0) + 1
            yield name if seen[name] == 1 else f"{name}{seen[name]}", values


def templates(attributes: Attributes, inputs: int) -> list[Template]:
    def word(attribute: str, offset: int) -> Part:
        return Part(0, attribute, offset)

    window = range(-REACH, REACH + 1)
    chosen: list[Template] = [(word(name, 0),) for name, _ in attributes(0, []) if name not in ("tag", "tags")]
    chosen += [(word(name, offset),) for name, offset in product(("word", "tags", "head"), window) if offset]
    chosen += [(word(name, offset),) for name, offset in product(("shape", "suffix2", "suffix3"), (-1, 1))]
    chosen += [(word("word", -1), word("word", 0)), (word("word", 0), word("word", 1))]
    chosen += [(word("head", -1), word("head", 0), word("head", 1))]
    chosen += [(word("word", 0), word("tag", 1)), (word("tag", -1), word("word", 0))]
    chosen += [(word("tag", 1), word("tag", 2)), (word("tag", -1), word("tag", 1))]
    for column, size in product(range(1, inputs + 1), (1, 2, 3)):
        runs = (window[first : first + size] for first in range(len(window) - size + 1))
        chosen += [tuple(Part(column, "value", offset) for offset in run) for run in runs]
    for column in range(1, inputs + 1):
        chosen += [(word("word", 0), Part(column, "value", offset)) for offset in (-1, 0, 1)]
        chosen += [(word("word", offset), Part(column, "value", 0)) for offset in (-1, 1)]
    return chosen
