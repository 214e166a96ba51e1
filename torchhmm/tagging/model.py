"""What a `Tagger` needs from the model behind it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.ops.lattice import Lattice, Transitions
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.options import MAX_INPUTS, MAX_TAGS
from torchhmm.text import spans
from torchhmm.text.gpu.text import Spans

Sentences = Sequence[Sequence[str]]


class Allowed(NamedTuple):
    """The tags that a user allows each of N words."""

    rows: np.ndarray
    """[N] int64: each word's row of the table."""
    table: np.ndarray
    """[rows, K] bool, by the tags of the model's signature. Row 0 allows all."""


class Batch(NamedTuple):
    """Sentences that are decoded together."""

    columns: list[Sentences]
    """The sentences' words, then each further input."""
    lengths: np.ndarray
    """[sentences] int64"""
    packed: np.ndarray | Spans | None = None
    """In place of `columns`, for a model without inputs: the words' bytes. On the CPU they are as
    `text.cpu.word_table.pack` gives them, and on another device they are spans of a text that is there."""
    allowed: Allowed | None = None
    """Only with `columns`."""

    def column(self, index: int) -> Sentences | np.ndarray | Spans:
        """The words (column 0) or an input, in whichever form the batch has them."""
        return self.columns[index] if self.packed is None else self.packed


class Decoded(NamedTuple):
    """The tags of a batch's N words, sentence after sentence."""

    names: np.ndarray
    """The tags as strings."""
    numbers: Tensor
    """[N]: each word's index into `names`, left on the device that found it; -1 where no tags are legal."""
    confidences: Tensor | None
    """[N]: each tag's posterior probability, if that was asked for."""

    def tags(self) -> list[str]:
        return self.names.take(self.numbers.cpu().numpy()).tolist()

    def tags_with_confidence(self) -> list[tuple[str, float]]:
        assert self.confidences is not None
        return list(zip(self.tags(), self.confidences.tolist(), strict=True))


class TagLattice(NamedTuple):
    """All the ways in which a model can tag a batch. No two candidates of one word have the same tag."""

    lattice: Lattice
    transitions: Transitions
    names: np.ndarray
    """The tag of every state but the boundary."""


class Decoding(NamedTuple):
    """How to decode. `Tagger.tag` explains the first three fields."""

    prune: bool | None = None
    beam: int | None = None
    backend: Backend = "auto"
    confidence: bool = False
    """Whether each tag's posterior probability is wanted too."""


class Signature(NamedTuple):
    """What a model reads and writes."""

    tags: list[str]
    scheme: str | None
    """Set if the tags spell chunks."""
    inputs: int
    """How many strings come with each word."""

    @classmethod
    def from_file(cls, file: ModelFile) -> "Signature":
        tags = file.metadata["tags"]
        are_strings = isinstance(tags, list) and all(isinstance(tag, str) and tag for tag in tags)
        if not are_strings or not 0 < len(set(tags)) == len(tags) <= MAX_TAGS:
            raise ValueError("its tags are malformed")
        scheme = file.metadata.get("scheme")
        if scheme is not None:
            if scheme not in spans.SCHEMES or not all(spans.fits(tag, scheme) for tag in tags):
                raise ValueError("its tags do not fit its scheme")
            # This raises if no tag may stand alone.
            spans.lone_tag(tags, scheme)
        inputs = file.metadata.get("inputs", 0)
        if type(inputs) is not int or not 0 <= inputs <= MAX_INPUTS:
            raise ValueError("its number of inputs is out of range")
        return cls(tags=tags, scheme=scheme, inputs=inputs)

    def metadata(self) -> dict[str, Any]:
        """The fields that are set, as `from_file` reads them."""
        return {name: value for name, value in self._asdict().items() if value}


class Model(Protocol):
    """What every kind of tagger offers."""

    signature: Signature
    device: torch.device

    def knows(self, word: str) -> bool:
        """Whether the word is in the vocabulary."""

    def input_values(self) -> list[str]:
        """The values that the first input had in training, in normal form."""

    def decode(self, batches: Sequence[Batch], decoding: Decoding) -> Iterator[Decoded]:
        """Each batch's tags, in order."""

    def lattice(self, batch: Batch, decoding: Decoding) -> TagLattice:
        """The scores that `decode` searches."""

    def move_to(self, device: torch.device) -> None:
        """Decodes there from now on, and forgets the words that were cached."""

    def forget_inexact_cache(self) -> None:
        """Drops whatever could make an answer's last digits depend on the words that came before."""

    def metadata(self) -> dict[str, Any]:
        """The model file's JSON, with at least `method`, `options`, `vocabulary` and the signature's entries."""

    def arrays(self) -> dict[str, np.ndarray]:
        """The model file's arrays."""
