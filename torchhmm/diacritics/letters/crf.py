"""A CRF over a word's letters, whose scores are those of hashed features plus those of a small network."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import dropout, embedding_bag, linear

from torchhmm.diacritics.letters.features import Features, Vocabulary
from torchhmm.diacritics.letters.stacks import Bounds, Speller, read_stacks
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text, ranges, starts_of
from torchhmm.learning.rows import sum_rows, unpack_table
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain import viterbi
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.transfer import send
from torchhmm.storage.model_file import ModelFile

Weights = dict[str, Tensor]

_LEEWAY = 1.5


def dense_shapes(stacks: int, hidden: int) -> dict[str, tuple[int, ...]]:
    inner = max(2 * hidden // 3, 1)
    network = {"inner": (inner, hidden), "inner_bias": (inner,), "outer": (stacks, inner), "outer_bias": (stacks,)}
    return network | {"transitions": (stacks, stacks), "start": (stacks,), "end": (stacks,)}


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    return send(torch.from_numpy(np.ascontiguousarray(array)), device)


def embed(table: Tensor, letter_rows: Tensor, word_rows: Tensor, owners: Tensor) -> Tensor:
    """[M, H]: the network's first layer, from `Rows.letters` and `Rows.words`. `owners` [M] is each letter's word."""
    return sum_rows(table, letter_rows).add_(sum_rows(table, word_rows).index_select(0, owners))


def network(weights: Weights, embedded: Tensor, dropped: float = 0.0) -> Tensor:
    """[M, H] → [M, K]"""
    inner = linear(dropout(embedded.relu(), dropped, dropped > 0), weights["inner"], weights["inner_bias"])
    return linear(inner.relu_(), weights["outer"], weights["outer_bias"])


class Words:
    """Lays the M letters of n words out as a padded batch."""

    def __init__(self, lengths: np.ndarray, device: torch.device) -> None:
        self.lengths, mask = torch.from_numpy(lengths), np.arange(lengths.max()) < lengths[:, None]
        self.owners = upload(mask.nonzero()[0], device)
        self.cells, self._shape = upload(mask.ravel().nonzero()[0], device), mask.shape

    def pad(self, scores: Tensor) -> Tensor:
        """[M, K] → [n, T, K]"""
        padded = scores.new_zeros(self._shape[0] * self._shape[1], scores.shape[1])
        return padded.index_copy_(0, self.cells, scores).unflatten(0, self._shape)

    def unpad(self, padded: Tensor) -> Tensor:
        """[n, T] → [M]"""
        return padded.flatten().index_select(0, self.cells)

    def sum_letters(self, values: Tensor) -> Tensor:
        """[M, H] → [n, H]. Unlike `index_add_` on a GPU, it adds in a fixed order."""
        letters = torch.arange(len(values), device=values.device)
        starts = upload(starts_of(self.lengths.numpy()), values.device)
        return embedding_bag(letters, values, starts, mode="sum")


class LetterCrf:
    def __init__(self, file: ModelFile, script: Script, hidden: int) -> None:
        """Made only from stored weights, so that a model answers the same after saving."""
        self._script, self._stacks, self._vocabulary = script, read_stacks(file, script), Vocabulary.from_file(file)
        self.uses_context = file.metadata["uses_context"] is True
        self.leeway = _LEEWAY
        shapes = dense_shapes(len(self._stacks), hidden)
        self._weights = {name: torch.tensor(file.array(name, np.float16, *own)).float() for name, own in shapes.items()}
        rows = 1 + sum(map(sum, self._vocabulary.sizes(self.uses_context)))
        self._weights["embeddings"] = unpack_table(file, "embeddings", rows, hidden)
        self._weights["features"] = unpack_table(file, "features", None, len(self._stacks))
        names = ["stacks", *Vocabulary._fields, *self._weights, "embeddings.step", "features.step"]
        self._arrays = {name: file.arrays[name] for name in names}

    def metadata(self) -> dict[str, Any]:
        return {"stacks": len(self._stacks), "uses_context": self.uses_context}

    def arrays(self) -> dict[str, np.ndarray]:
        return self._arrays

    def move_to(self, device: torch.device) -> None:
        self._weights = {name: tensor.to(device) for name, tensor in self._weights.items()}

    def speller(self, text: Text, backend: Backend) -> Speller:
        features = Features(self._script, self._vocabulary, self.uses_context, len(self._weights["features"]), text)
        return partial(self._spell, text, features, backend)

    def _spell(
        self, text: Text, features: Features, backend: Backend, tokens: np.ndarray, bounds: Bounds
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, device = self._weights, self._weights["features"].device
        # A word that comes with several sets of bounds is scored once.
        distinct, inverse = np.unique(tokens, return_inverse=True)
        rows, sizes, words = features(distinct), text.lengths[distinct], Words(text.lengths[tokens], device)
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            letter_rows, word_rows = upload(rows.letters, device), upload(rows.words, device)
            embedded = embed(weights["embeddings"], letter_rows, word_rows, Words(sizes, device).owners)
            scores = network(weights, embedded).add_(sum_rows(weights["features"], upload(rows.sparse, device)))
            scores = scores[upload(ranges(starts_of(sizes)[inverse], sizes[inverse]), device)]
            scores.masked_fill_(upload(~bounds.allowed(self._stacks), device), LOG_ZERO)
            chain = (words.pad(scores), weights["transitions"], words.lengths)
            best = viterbi(*chain, start=weights["start"], end=weights["end"], backend=backend)
        return self._stacks[words.unpad(best.paths).cpu().numpy()], best.scores.cpu().numpy()
