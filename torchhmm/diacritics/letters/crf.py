"""A CRF over a word's letters, whose scores are those of hashed features plus those of a small network."""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import dropout, embedding_bag, linear

from torchhmm.diacritics.letters.features import Features, Rows
from torchhmm.diacritics.letters.network_features import Vocabulary
from torchhmm.diacritics.letters.stacks import Bounds, Speller, read_stacks
from torchhmm.diacritics.writing.ranges import ranges, starts_of
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.epochs import Weights
from torchhmm.learning.rows import sum_rows, unpack_table
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain import viterbi
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.transfer import send
from torchhmm.storage.model_file import ModelFile

_LEEWAY = 1.5


def dense_shapes(stack_count: int, hidden_size: int) -> dict[str, tuple[int, ...]]:
    """The shapes of all the weights but the two tables: the network's later layers, and the chain's scores."""
    inner_size = max(2 * hidden_size // 3, 1)
    return {
        "inner": (inner_size, hidden_size),
        "inner_bias": (inner_size,),
        "outer": (stack_count, inner_size),
        "outer_bias": (stack_count,),
        "transitions": (stack_count, stack_count),
        "start": (stack_count,),
        "end": (stack_count,),
    }


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    return send(torch.from_numpy(np.ascontiguousarray(array)), device)


def embed(table: Tensor, letter_rows: Tensor, word_rows: Tensor, owners: Tensor) -> Tensor:
    """[M, H]: the network's first layer, from `Rows.letters` and `Rows.words`. `owners` [M] is each letter's word."""
    return sum_rows(table, letter_rows).add_(sum_rows(table, word_rows).index_select(0, owners))


def network_scores(weights: Weights, embedded: Tensor, dropout_rate: float = 0.0) -> Tensor:
    """[M, K]: each letter's score for each stack, from the first layer's [M, H] output."""
    hidden = dropout(embedded.relu(), dropout_rate, training=dropout_rate > 0)
    inner = linear(hidden, weights["inner"], weights["inner_bias"]).relu_()
    return linear(inner, weights["outer"], weights["outer_bias"])


class WordLayout:
    """Moves values between the M letters of n words, which lie one after another, and a padded batch [n, T]."""

    def __init__(self, lengths: np.ndarray, device: torch.device) -> None:
        mask = np.arange(lengths.max()) < lengths[:, None]
        self.lengths = torch.from_numpy(lengths)
        """[n], on the CPU."""
        self.owners = upload(mask.nonzero()[0], device)
        """[M]: each letter's word."""
        self._cells = upload(np.flatnonzero(mask), device)
        self._shape = mask.shape

    def pad(self, scores: Tensor) -> Tensor:
        """[M, K] → [n, T, K]"""
        word_count, longest = self._shape
        padded = scores.new_zeros(word_count * longest, scores.shape[1])
        return padded.index_copy_(0, self._cells, scores).unflatten(0, self._shape)

    def unpad(self, padded: Tensor) -> Tensor:
        """[n, T] → [M]"""
        return padded.flatten().index_select(0, self._cells)

    def sum_letters(self, values: Tensor) -> Tensor:
        """[M, H] → [n, H]. Unlike `index_add_` on a GPU, it adds in a fixed order."""
        letters = torch.arange(len(values), device=values.device)
        starts = upload(starts_of(self.lengths.numpy()), values.device)
        return embedding_bag(letters, values, starts, mode="sum")


class LetterCrf:
    """A trained `LetterModel`. It is made only from stored weights, so that it answers the same after saving."""

    def __init__(self, file: ModelFile, script: Script, hidden_size: int) -> None:
        self._script = script
        self._stacks = read_stacks(file, script)
        self._vocabulary = Vocabulary.from_file(file)
        self.uses_context = file.metadata["uses_context"] is True
        self.leeway = _LEEWAY

        self._weights = {
            name: torch.tensor(file.array(name, np.float16, *shape)).float()
            for name, shape in dense_shapes(len(self._stacks), hidden_size).items()
        }
        embedding_count = self._vocabulary.table_height(self.uses_context)
        self._weights["embeddings"] = unpack_table(file, "embeddings", embedding_count, hidden_size)
        self._weights["features"] = unpack_table(file, "features", None, len(self._stacks))
        names = ["stacks", *self._vocabulary.arrays(), *self._weights, "embeddings.step", "features.step"]
        self._arrays = {name: file.arrays[name] for name in names}

    def metadata(self) -> dict[str, object]:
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
        weights = self._weights
        device = weights["features"].device
        layout = WordLayout(text.lengths[tokens], device)
        # A word that comes with several sets of bounds is scored once.
        distinct, inverse = np.unique(tokens, return_inverse=True)
        distinct_lengths = text.lengths[distinct]
        scored_letters = ranges(starts_of(distinct_lengths)[inverse], distinct_lengths[inverse])
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            scores = self._score(features(distinct), distinct_lengths)[upload(scored_letters, device)]
            scores.masked_fill_(upload(~bounds.allowed(self._stacks), device), LOG_ZERO)
            best = viterbi(
                layout.pad(scores),
                weights["transitions"],
                layout.lengths,
                start=weights["start"],
                end=weights["end"],
                backend=backend,
            )
        return self._stacks[layout.unpad(best.paths).cpu().numpy()], best.scores.cpu().numpy()

    def _score(self, rows: Rows, lengths: np.ndarray) -> Tensor:
        """[M, K], for words of those [n] lengths."""
        weights = self._weights
        device = weights["features"].device
        owners = upload(np.arange(len(lengths)).repeat(lengths), device)
        embedded = embed(weights["embeddings"], upload(rows.letters, device), upload(rows.words, device), owners)
        return network_scores(weights, embedded).add_(sum_rows(weights["features"], upload(rows.hashed, device)))
