"""The attributes of a word or an input, and the templates that make features of them.

An attribute, such as "suffix2", gives a string for each word. A template lists attributes of nearby words, and a
feature is a template with a value for each. Saved models hold weights by these, so attributes must keep their meaning.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress, product, repeat
from typing import NamedTuple

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.text.spelling import ClueValues, Numberable, Spelling
from torchhmm.text.values import Values
from torchhmm.text.words import normal_forms, number_words

REACH = 2
"""How many words to each side a template may look."""
_OFFSETS = range(-REACH, REACH + 1)
# A rarer word's own tags would give the answer away in training, and mislead on new text.
_MIN_COUNT_FOR_TAGS = 4

Name = tuple[int, str]
"""A column, and one of its attributes."""


class Part(NamedTuple):
    """An attribute of the word (column 0) or of an input, `offset` words along."""

    column: int
    attribute: str
    offset: int

    @property
    def name(self) -> Name:
        return self.column, self.attribute


Template = tuple[Part, ...]


class Attributes:
    """Works out the attributes of any strings. Some depend on the words and tags of the training data."""

    def __init__(self, words: list[str], tags: list[str], word_tags: SparseCounts) -> None:
        """`word_tags` [words, tags] counts the training data."""
        self.words = words
        self.word_tags = word_tags
        self._spelling = Spelling(words, tags, word_tags)
        self._known_words = {spelling: words[number] for spelling, number in number_words(words).items()}
        self._known_lowers = {lower: lower for lower in map(str.lower, words)}
        are_frequent = (word_tags.row_totals(len(words)) >= _MIN_COUNT_FOR_TAGS).tolist()
        self._usual_tags = {word: self._spelling.usual_tags(word) for word in compress(words, are_frequent)}

    def __call__(self, column: int, strings: list[str]) -> Iterator[tuple[str, Values]]:
        """A column's attributes, each with its value for every string. An empty value is no feature."""
        return self._attributes(column, strings, self._spelling)

    def to_look_up(self, column: int, strings: list[str], fused: bool) -> Iterator[tuple[str, Numberable]]:
        """The same, as `Spelling.to_look_up` gives its clues."""
        return self._attributes(column, strings, partial(self._spelling.to_look_up, fused=fused))

    def _attributes(
        self, column: int, strings: list[str], spell: Callable[[list[str]], Iterator[tuple[str, ClueValues]]]
    ) -> Iterator[tuple[str, Values | ClueValues]]:
        forms = normal_forms(strings)
        if column > 0:
            yield "value", Values(forms)
            return
        known_words = list(map(self._known_words.get, forms, repeat("")))
        words = [known or form for known, form in zip(known_words, forms, strict=True)]
        lowers = list(map(str.lower, words))
        yield "word", Values(map(self._known_lowers.get, lowers, repeat("")))
        yield "cased", Values(known_words)

        # A word that is too rare to have usual tags borrows those of its lower-case form, or else has None.
        usual_tags = Values.grouped(map(self._usual_tags.get, words, map(self._usual_tags.get, lowers)))
        yield "tag", Values(_commonest_tags(usual_tags, words))
        yield "tags", usual_tags.map(lambda tags: "".join(sorted(tags)) if tags else "?")

        # `Spelling` gives some names several times. Here they become "lower", "lower2" and "lower3".
        times_seen: dict[str, int] = {}
        for name, values in spell(words):
            times_seen[name] = times_seen.get(name, 0) + 1
            yield name if times_seen[name] == 1 else f"{name}{times_seen[name]}", values


def _commonest_tags(usual_tags: Values, words: list[str]) -> Iterator[str]:
    """Each word's commonest tag. If it has no usual tags, a stand-in that says whether it is capitalised."""
    for tags, word in zip(usual_tags, words, strict=True):
        if tags:
            yield tags[0]
        else:
            yield "?X" if word[:1].isupper() else "?"


def default_templates(attributes: Attributes, inputs: int) -> list[Template]:
    """The templates that a new model gets, if `inputs` more strings come with each word."""
    return _word_templates(attributes) + _input_templates(inputs)


def _word(attribute: str, offset: int) -> Part:
    return Part(column=0, attribute=attribute, offset=offset)


def _input(column: int, offset: int) -> Part:
    return Part(column=column, attribute="value", offset=offset)


def _word_templates(attributes: Attributes) -> list[Template]:
    singles = [_word(name, 0) for name, _ in attributes(0, []) if name not in ("tag", "tags")]
    singles += [_word(name, offset) for name, offset in product(("word", "tags", "head"), _OFFSETS) if offset != 0]
    singles += [_word(name, offset) for name, offset in product(("shape", "suffix2", "suffix3"), (-1, 1))]
    return [
        *((part,) for part in singles),
        (_word("word", -1), _word("word", 0)),
        (_word("word", 0), _word("word", 1)),
        (_word("head", -1), _word("head", 0), _word("head", 1)),
        (_word("word", 0), _word("tag", 1)),
        (_word("tag", -1), _word("word", 0)),
        (_word("tag", 1), _word("tag", 2)),
        (_word("tag", -1), _word("tag", 1)),
    ]


def _input_templates(inputs: int) -> list[Template]:
    """Every run of one to three values of an input, and then its values paired with nearby words."""
    columns = range(1, inputs + 1)
    templates: list[Template] = []
    for column, size in product(columns, (1, 2, 3)):
        for first in range(len(_OFFSETS) - size + 1):
            templates.append(tuple(_input(column, offset) for offset in _OFFSETS[first : first + size]))
    for column in columns:
        templates += [(_word("word", 0), _input(column, offset)) for offset in (-1, 0, 1)]
        templates += [(_word("word", offset), _input(column, 0)) for offset in (-1, 1)]
    return templates
