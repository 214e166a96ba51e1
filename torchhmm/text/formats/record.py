"""What every reader yields and every writer takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from torchhmm.storage.errors import InputError, error_at
from torchhmm.storage.text import Block

MAX_SENTENCE_WORDS = 1_000_000


@dataclass(slots=True, kw_only=True)
class Record:
    """Usually one sentence. A format that can be written back as it was read has a subclass."""

    format: ClassVar[str | None] = None

    words: list[str]
    tags: list[str] = field(default_factory=list)
    """The gold tags, when they are asked for."""
    inputs: list[list[str]] = field(default_factory=list)
    """For each input column that is asked for, a string for each word."""
    line: int = 0
    """Where the record starts; in raw text, where its block does."""
    spans: list[tuple[int, int]] | None = None
    """Character offsets, when the words come from raw text."""
    sentence_lengths: list[int] | None = None
    """Set when the record holds several sentences."""

    def sentences(self) -> list[list[Any]]:
        """Of words; or of (word, inputs...), if there are inputs."""
        tokens: list[Any] = list(zip(self.words, *self.inputs, strict=True)) if self.inputs else self.words
        if self.sentence_lengths is None:
            return [tokens]
        remaining = iter(tokens)
        return [[next(remaining) for _ in range(length)] for length in self.sentence_lengths]

    def rows(self) -> list[tuple[str, ...]]:
        """(word, inputs..., tag) for each word."""
        return list(zip(self.words, *self.inputs, self.tags, strict=True))

    def line_of(self, word: int) -> int:
        return self.line

    def rewrite(self, labels: "Labels") -> str:
        """The record's own text, with the new tags in it."""
        raise NotImplementedError


class Labels(NamedTuple):
    """A tagger's answer for one record."""

    tags: Sequence[str]
    confidences: Sequence[float] | None = None
    conllu_column: str = "upos"

    def confidence_texts(self) -> list[str]:
        return [f"{confidence:.4f}" for confidence in self.confidences or ()]


class Source(NamedTuple):
    """A block of a file, and what is wanted from it."""

    block: Block
    sample: list[str]
    """The file's first lines."""
    needs_tags: bool
    column: str | None
    """The column that the user named."""
    usual_column: str | None
    """The model's own column, used in the formats where it makes sense."""
    word_column: int | None
    input_columns: Sequence[str]
    """An empty name is an input whose place nobody has given."""

    @property
    def name(self) -> str:
        return self.block.name

    def numbered(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.block.lines(), self.block.line)

    def error(self, line: int, message: str) -> InputError:
        return error_at(self.name, line, message)


def on_one_line(text: str) -> str:
    """For formats in which a tab or a line end would split a word."""
    return text if text.isprintable() else text.translate({0: " ", 9: " ", 10: " ", 13: " "})
