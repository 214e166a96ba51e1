"""What a `Tagger` needs from the model behind it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.backend import Backend
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.options import MAX_INPUTS, MAX_TAGS
from torchhmm.text import spans
from torchhmm.text.gpu.text import Spans

Sentences = Sequence[Sequence[str]]


class Batch(NamedTuple):
    columns: list[Sentences]
    """The sentences' words, then each further input."""
    lengths: np.ndarray
    packed: np.ndarray | Spans | None = None
    """In place of `columns`, for a model without inputs: the words' bytes. On the CPU they are as
    `fused.word_table.pack` gives them, and on another device they are spans of a text that is there."""

    def column(self, index: int) -> Sentences | np.ndarray | Spans:
        return self.columns[index] if self.packed is None else self.packed


class Decoded(NamedTuple):
    """The tags of a batch's N words, all in a row."""

    names: np.ndarray
    """Of strings, which `numbers` [N] index."""
    numbers: Tensor
    """Left on the device that found them."""
    confidences: Tensor | None

    def as_list(self) -> list[Any]:
        """Tags; or with confidences, (tag, posterior probability) pairs."""
        tags = self.names.take(self.numbers.cpu().numpy()).tolist()
        return tags if self.confidences is None else list(zip(tags, self.confidences.tolist(), strict=True))


class Decoding(NamedTuple):
    prune: bool | None
    beam: int | None
    backend: Backend
    confidence: bool


class Signature(NamedTuple):
    """What a model reads and writes."""

    tags: list[str]
    scheme: str | None
    inputs: int
    """How many strings come with each word."""

    @classmethod
    def from_file(cls, file: ModelFile) -> "Signature":
        tags, scheme, inputs = file.metadata["tags"], file.metadata.get("scheme"), file.metadata.get("inputs", 0)
        are_strings = isinstance(tags, list) and all(isinstance(tag, str) and tag for tag in tags)
        if not are_strings or not 0 < len(set(tags)) == len(tags) <= MAX_TAGS:
            raise ValueError("its tags are malformed")
        if scheme is not None:
            if scheme not in spans.SCHEMES or not all(spans.is_chunk_tag(tag) and tag[0] in scheme for tag in tags):
                raise ValueError("its tags do not fit its scheme")
            spans.lone_tag(tags, scheme)
        if type(inputs) is not int or not 0 <= inputs <= MAX_INPUTS:
            raise ValueError("its number of inputs is out of range")
        return cls(tags, scheme, inputs)

    def metadata(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value}


class Model(Protocol):
    signature: Signature
    device: torch.device

    def knows(self, word: str) -> bool: ...

    def input_values(self) -> list[str]:
        """The values of the first input in training, in normal form."""

    def decode(self, batches: Sequence[Batch], decoding: Decoding) -> Iterator[Decoded]: ...

    def move_to(self, device: torch.device) -> None:
        """Also forgets the words that were cached."""

    def forget_inexact_cache(self) -> None:
        """Drops whatever could make an answer's last digits depend on the words that came before."""

    def metadata(self) -> dict[str, Any]:
        """With at least `method`, `options`, `vocabulary` and the signature's entries."""

    def arrays(self) -> dict[str, np.ndarray]: ...
