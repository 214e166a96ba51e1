"""What the driver needs from a command."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from torchhmm.storage.text import Block, Cuts, TextFile

WORDS, BAD_RECORDS = "words", "bad records"
PIPE_AMONG_RANKS = "every rank has to read the input for itself, which a pipe does not allow; name files"
NUMBERED = "# sent_id = \0"
"""Only the writer knows how many sentences came before, so it puts the running number in place of the NUL."""


@dataclass
class Tally:
    """How often each thing happened, and for some of them the first example."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def __add__(self, later: "Tally") -> "Tally":
        return Tally(self.counts + later.counts, later.examples | self.examples)

    def to_json(self) -> list[Any]:
        return [self.counts, self.examples]

    @classmethod
    def from_json(cls, content: list[Any]) -> "Tally":
        return cls(Counter(content[0]), content[1])


class Answer(NamedTuple):
    data: bytes | memoryview
    """A view saves copying a device's answer. It never holds `NUMBERED`."""
    tally: Tally

    @classmethod
    def of(cls, text: str | bytes | memoryview, words: int) -> "Answer":
        # Only JSON can bring in a lone surrogate, and this writes it as JSON's own escape.
        data = text.encode("utf-8", "backslashreplace") if isinstance(text, str) else text
        return cls(data, Tally(Counter({WORDS: words})))

    def then(self, later: "Answer") -> "Answer":
        return Answer(b"".join([self.data, later.data]), self.tally + later.tally)


class Work(NamedTuple):
    """An open file, and what to do with its blocks."""

    file: TextFile
    cuts: Cuts
    answer: Callable[[Block, int], Answer]
    """Also told how many bytes the run has read with this block. It must depend on nothing else, such as the
    blocks that this process happens to have seen."""
    passes_as_json: bool = False
    """Whether a bad record has to be wrapped in an object, to keep the output JSON Lines."""
    preload: Callable[[Block], Callable[[Block, int], Answer]] | None = None
    """Sends a block to the device, on the reading thread, while the one before is answered. Returns an `answer` that
    uses what was sent."""


class Job(Protocol):
    block_bytes: int

    def open(self, file: TextFile, is_last: bool) -> Work:
        """Called for every file in order, on every rank."""


class Settings(NamedTuple):
    """All that decides the output, beside the input."""

    command: str
    options: Mapping[str, Any]
    models: list[str]
    """The paths of models and grammars."""
