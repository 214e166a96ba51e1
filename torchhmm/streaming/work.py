"""What a command such as `tag` gives the driver, and what it answers for each block of its input."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple, Protocol

from torchhmm.storage.text import Block, Cuts, TextFile

# What every command counts in its `Tally`.
WORDS = "words"
BAD_RECORDS = "bad records"

PIPE_AMONG_RANKS = "every rank has to read the input for itself, which a pipe does not allow; name files"
NUMBERED = "# sent_id = \0"
"""Stands in an answer for a sentence's ID line. Only the writer knows how many sentences came before, so it puts the
running number in place of the NUL."""

TallyJson = tuple[Mapping[str, int], dict[str, str]]
"""A tally's counts and examples, as the journal and the messages between ranks hold them."""


@dataclass
class Tally:
    """How often each thing happened, and for some of them the first example."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def __add__(self, later: "Tally") -> "Tally":
        return Tally(counts=self.counts + later.counts, examples=later.examples | self.examples)

    def to_json(self) -> TallyJson:
        return self.counts, self.examples

    @classmethod
    def from_json(cls, content: TallyJson) -> "Tally":
        return cls(counts=Counter(content[0]), examples=content[1])


class Answer(NamedTuple):
    """The output for a block, and what was counted in making it."""

    data: bytes | memoryview
    """A view saves copying a device's answer. A view never holds `NUMBERED`."""
    tally: Tally

    @classmethod
    def of(cls, text: str | bytes | memoryview, words: int) -> "Answer":
        # Only JSON can bring in a lone surrogate, and this writes it as JSON's own escape.
        data = text.encode("utf-8", "backslashreplace") if isinstance(text, str) else text
        return cls(data=data, tally=Tally(Counter({WORDS: words})))

    def then(self, later: "Answer") -> "Answer":
        """This answer followed by that for the next part of the text."""
        return Answer(data=b"".join([self.data, later.data]), tally=self.tally + later.tally)


Answerer = Callable[[Block, int], Answer]
"""Answers a block, given how many bytes the run has read up to the block's end.

The answer must depend on nothing else, such as the blocks that this process happens to have seen.
"""


Converter = Callable[[BinaryIO, BinaryIO], None]
"""Reads a run's whole output, as JSON Lines, and writes it to the second stream in another format."""


class Work(NamedTuple):
    """An open file, and what to do with its blocks."""

    file: TextFile
    cuts: Cuts
    answer: Answerer
    passes_as_json: bool = False
    """Whether a bad record has to be wrapped in an object, to keep the output JSON Lines."""
    preload: Callable[[Block], Answerer] | None = None
    """Sends a block to the device, on the reading thread, while the one before is answered. Returns an `answer` that
    uses what was sent."""


class Job(Protocol):
    """A command, as the driver sees it."""

    block_bytes: int
    """Each block runs to the first end of a record past this many bytes."""

    def open(self, file: TextFile, is_last: bool) -> Work:
        """Called for every file in order, on every rank."""


class Settings(NamedTuple):
    """All that decides the output, beside the input. A run is resumed only with the settings that it began with."""

    command: str
    options: Mapping[str, object]
    """The command's options by name. They must be values that JSON can hold."""
    models: list[str]
    """The paths of models and grammars."""
