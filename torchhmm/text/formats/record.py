"""What every reader yields and every writer takes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, ClassVar, NamedTuple

from torchhmm.storage.errors import InputError, error_at
from torchhmm.storage.text import Block

MAX_SENTENCE_WORDS = 1_000_000
UNTAGGED = ""
"""The gold tag of a word that has none, where that is allowed."""
ALLOW_UNTAGGED = "train or evaluate with --allow-untagged"
"""A remedy in every message about such a word."""

_BREAKS_TO_SPACES = dict.fromkeys(map(ord, "\0\t\n\r"), " ")


@dataclass(slots=True, kw_only=True)
class Record:
    """What a reader takes from a file at a time, which is usually one sentence.

    A format that can be written back as it was read has a subclass, which names that `format`.
    """

    format: ClassVar[str | None] = None

    words: list[str]
    tags: list[str] = field(default_factory=list)
    """The gold tags, when they are asked for."""
    inputs: list[list[str]] = field(default_factory=list)
    """For each input column that is asked for, a string for each word."""
    line: int = 0
    """The number of the line where the record starts; in raw text, where its block does."""
    spans: list[tuple[int, int]] | None = None
    """Where each word starts and ends, in characters, when the words come from raw text."""
    sentence_lengths: list[int] | None = None
    """Set when the record holds several sentences."""
    origin: str = ""
    """Which columns were read, in words, if gold tags were asked for and the format has a choice."""

    def sentences(self) -> list[list[Any]]:
        """Each sentence's tokens. A token is a word; or, if inputs were asked for, a tuple (word, inputs...)."""
        tokens: list[Any] = list(zip(self.words, *self.inputs, strict=True)) if self.inputs else self.words
        if self.sentence_lengths is None:
            return [tokens]
        remaining = iter(tokens)
        return [list(islice(remaining, length)) for length in self.sentence_lengths]

    def rows(self) -> list[tuple[str, ...]]:
        """(word, inputs..., tag) for each word."""
        return list(zip(self.words, *self.inputs, self.tags, strict=True))

    def line_of(self, word: int) -> int:
        """The number of the line that holds the word with this index."""
        return self.line

    def rewrite(self, labels: "Labels") -> str:
        """The record's own text, with the new tags in it."""
        raise NotImplementedError


class Labels(NamedTuple):
    """A tagger's answer for one record."""

    tags: Sequence[str]
    confidences: Sequence[float] | None = None
    conllu_column: str = "upos"
    """Where the tags go in CoNLL-U: "upos", "xpos", "feats" or "chunk"."""
    taggings: Sequence[Mapping[str, object]] | None = None
    """The k best. Only JSON Lines has room for them, and for the next field."""
    probabilities: Sequence[Mapping[str, float]] | None = None
    """For each word, those of its tags."""

    def confidence_texts(self) -> list[str]:
        """The confidences as they are written. Empty if there are none."""
        return [f"{confidence:.4f}" for confidence in self.confidences or ()]


class Source(NamedTuple):
    """A block of a file, and what is wanted from it."""

    block: Block
    sample: list[str]
    """The file's first lines."""
    needs_tags: bool
    """Whether every word must have a gold tag."""
    column: str | None
    """The column of tags that the user named."""
    usual_column: str | None
    """The model's own column, used in the formats where it makes sense."""
    word_column: int | None
    """Where the words are in CoNLL columns, counting from 1."""
    input_columns: Sequence[str]
    """The columns to read with each word. An empty name is an input whose place nobody has given."""
    allows_untagged: bool = False
    """Whether a word may lack its gold tag after all, which is then `UNTAGGED`."""

    @property
    def name(self) -> str:
        return self.block.name

    def numbered(self) -> Iterator[tuple[int, str]]:
        """The block's lines, each after its number in the file."""
        return enumerate(self.block.lines(), self.block.line)

    def error(self, line: int, message: str) -> InputError:
        return error_at(self.name, line, message)


def describe_origin(word: str, inputs: Sequence[str], tag: str) -> str:
    """A `Record.origin`, from the name of each column."""
    inputs_read = f", inputs from {' and '.join(inputs)}" if inputs else ""
    return f"words from {word}{inputs_read} and tags from {tag}"


def on_one_line(text: str) -> str:
    """The text with spaces for its tabs, line ends and NULs, for formats in which those would split a word."""
    return text if text.isprintable() else text.translate(_BREAKS_TO_SPACES)
