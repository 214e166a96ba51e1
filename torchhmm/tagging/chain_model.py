"""What the feature CRF and the BiLSTMs share: scores for each word's tags, decoded through `nn.CRF`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.batching import PaddedGroup
from torchhmm.nn.crf import CRF
from torchhmm.ops.backend import use_fused
from torchhmm.ops.segments import pick
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.model import Batch, Decoded, Decoding, Signature
from torchhmm.tagging.padded_decoding import decode_padded
from torchhmm.text.word_cache import WordCache
from torchhmm.text.words import normal_form, number_words

Weights = dict[str, Tensor]


def make_crf(signature: Signature) -> CRF:
    """With all its scores at zero, and only legal moves if the tags spell chunks."""
    with torch.random.fork_rng(devices=[]):
        if signature.scheme is None:
            crf = CRF(len(signature.tags))
        else:
            crf = CRF.from_labels(signature.tags, scheme=cast(Literal["BIO", "BIOES"], signature.scheme))
    for parameter in crf.parameters():
        torch.nn.init.zeros_(parameter)
    return crf.float()


def read_weights(file: ModelFile, shapes: dict[str, Sequence[int]]) -> Weights:
    return {name: torch.tensor(file.array(name, np.float16, *shape)) for name, shape in shapes.items()}


class ChainModel(ABC):
    """Weights are kept in float16, as the file has them, so that a model answers the same after saving."""

    def __init__(self, signature: Signature, words: list[str], weights: Weights, positions_at_once: int) -> None:
        self.signature, self.words, self.weights = signature, words, weights
        self._known, self._positions_at_once = number_words(words), positions_at_once
        self._tag_names = np.array(signature.tags, object)
        self._crf = make_crf(signature).requires_grad_(False)
        for name, parameter in self._crf.named_parameters(prefix="crf"):
            parameter.copy_(weights.get(name, parameter))

    def knows(self, word: str) -> bool:
        return normal_form(word) in self._known

    def move_to(self, device: torch.device) -> None:
        self.device, self._crf = device, self._crf.to(device)
        self._caches: dict[bool, list[WordCache]] = {}

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: tensor.numpy() for name, tensor in self.weights.items()}

    def decode(self, batches: Sequence[Batch], decoding: Decoding) -> Iterator[Decoded]:
        if decoding.prune or decoding.beam is not None:
            raise InputError("pruning and beams are for kind hmm; this tagger always searches every tag")
        for batch in batches:
            fused = use_fused(decoding.backend, self._crf.transitions) or isinstance(batch.packed, np.ndarray)
            if fused not in self._caches:
                self._caches[fused] = [self._make_cache(column, fused) for column in range(1 + self.signature.inputs)]
            yield Decoded(self._tag_names, *self._decode_batch(batch, self._caches[fused], decoding))

    def _decode_batch(self, batch: Batch, caches: list[WordCache], decoding: Decoding) -> tuple[Tensor, Tensor | None]:
        def emissions_of(group: PaddedGroup) -> Tensor:
            rows = [(pick(numbers, group.positions) + 1) * group.mask for numbers, _ in looked_up]
            return self._emissions(rows, [tables for _, tables in looked_up], group.lengths)

        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            looked_up = [cache(batch.column(index), batch.lengths) for index, cache in enumerate(caches)]
            lengths = torch.from_numpy(batch.lengths)
            return decode_padded(lengths, self._positions_at_once, emissions_of, self._crf.scores(), decoding)

    @abstractmethod
    def _make_cache(self, column: int, fused: bool) -> WordCache:
        """Of the words (column 0) or an input. Each table has a first row for padding, then a row for each word."""

    @abstractmethod
    def _emissions(self, rows: list[Tensor], tables: list[Sequence[Tensor]], lengths: Tensor) -> Tensor:
        """[B, T, K], from each column's [B, T] rows in its cache's tables, and [B] `lengths` on the CPU."""
