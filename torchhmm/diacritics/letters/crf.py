"""A CRF over a word's letters, whose scores are those of hashed features plus those of a small network."""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import dropout, linear

from torchhmm.diacritics.letters.features import Features, Rows
from torchhmm.diacritics.letters.layout import WordLayout, upload
from torchhmm.diacritics.letters.line_reader import read_lines, reader_shapes, reader_size
from torchhmm.diacritics.letters.network_features import Vocabulary
from torchhmm.diacritics.letters.stacks import Bounds, Speller, read_sorted, read_stacks
from torchhmm.diacritics.letters.word_pieces import piece_rows, piece_table_height
from torchhmm.diacritics.writing.ranges import ranges, starts_of
from torchhmm.diacritics.writing.script import Script
from torchhmm.diacritics.writing.text import Text
from torchhmm.learning.epochs import Weights
from torchhmm.learning.rows import sum_rows, unpack_table
from torchhmm.ops.backend import Backend
from torchhmm.ops.chain import viterbi
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.storage.model_file import ModelFile

_LEEWAY = 1.5


def dense_shapes(stack_count: int, hidden_size: int, reads_lines: bool) -> dict[str, tuple[int, ...]]:
    """The shapes of all the weights but the tables: the network's later layers, the chain's and the line reader's."""
    inner_size = max(2 * hidden_size // 3, 1)
    shapes = {
        "inner": (inner_size, hidden_size),
        "inner_bias": (inner_size,),
        "outer": (stack_count, inner_size),
        "outer_bias": (stack_count,),
        "transitions": (stack_count, stack_count),
        "start": (stack_count,),
        "end": (stack_count,),
    }
    return shapes | reader_shapes(hidden_size) if reads_lines else shapes


def embed(table: Tensor, letter_rows: Tensor, word_rows: Tensor, owners: Tensor) -> Tensor:
    """[M, H]: the network's first layer, from `Rows.letters` and `Rows.words`. `owners` [M] is each letter's word."""
    return sum_rows(table, letter_rows).add_(sum_rows(table, word_rows).index_select(0, owners))


def network_scores(weights: Weights, embedded: Tensor, dropout_rate: float = 0.0) -> Tensor:
    """[M, K]: each letter's score for each stack, from the first layer's [M, H] output."""
    hidden = dropout(embedded.relu(), dropout_rate, training=dropout_rate > 0)
    inner = linear(hidden, weights["inner"], weights["inner_bias"]).relu_()
    return linear(inner, weights["outer"], weights["outer_bias"])


class LetterCrf:
    """A trained `LetterModel`. It is made only from stored weights, so that it answers the same after saving."""

    def __init__(self, file: ModelFile, script: Script, hidden_size: int) -> None:
        self._script = script
        self._stacks = read_stacks(file, script)
        self._vocabulary = Vocabulary.from_file(file)
        self.uses_context = file.metadata["uses_context"] is True
        self.leeway = _LEEWAY
        # Models of format version 1 have no line reader.
        self._reads_lines = file.metadata.get("reads_lines") is True

        self._weights = {
            name: torch.tensor(file.array(name, np.float16, *shape)).float()
            for name, shape in dense_shapes(len(self._stacks), hidden_size, self._reads_lines).items()
        }
        embedding_count = self._vocabulary.table_height(self.uses_context)
        self._weights["embeddings"] = unpack_table(file, "embeddings", embedding_count, hidden_size)
        self._weights["features"] = unpack_table(file, "features", None, len(self._stacks))
        names = ["stacks", *self._vocabulary.arrays(), *self._weights, "embeddings.step", "features.step"]
        if self._reads_lines:
            self._pieces = read_sorted(file, "pieces", np.int64)
            height = piece_table_height(self._pieces)
            self._weights["piece_embeddings"] = unpack_table(file, "piece_embeddings", height, reader_size(hidden_size))
            names += ["pieces", "piece_embeddings", "piece_embeddings.step"]
        self._arrays = {name: file.arrays[name] for name in names}

    def metadata(self) -> dict[str, object]:
        return {"stacks": len(self._stacks), "uses_context": self.uses_context, "reads_lines": self._reads_lines}

    def arrays(self) -> dict[str, np.ndarray]:
        return self._arrays

    def move_to(self, device: torch.device) -> None:
        self._weights = {name: tensor.to(device) for name, tensor in self._weights.items()}

    def speller(self, text: Text, backend: Backend) -> Speller:
        features = Features(self._script, self._vocabulary, self.uses_context, len(self._weights["features"]), text)
        readings = self._read(text) if self._reads_lines else None
        return partial(self._spell, text, features, readings, backend)

    def _read(self, text: Text) -> Tensor:
        """[W, H]: what the line reader adds to the network's first layer."""
        rows = piece_rows(self._script, self._pieces, text)
        with torch.no_grad(), torch.autocast(self._weights["features"].device.type, enabled=False):
            return read_lines(self._weights, rows, text.line_lengths)

    def _spell(
        self,
        text: Text,
        features: Features,
        readings: Tensor | None,
        backend: Backend,
        tokens: np.ndarray,
        bounds: Bounds,
    ) -> tuple[np.ndarray, np.ndarray]:
        weights = self._weights
        device = weights["features"].device
        layout = WordLayout(text.lengths[tokens], device)
        # A word that comes with several sets of bounds is scored once.
        distinct, inverse = np.unique(tokens, return_inverse=True)
        distinct_lengths = text.lengths[distinct]
        scored_letters = ranges(starts_of(distinct_lengths)[inverse], distinct_lengths[inverse])
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            word_readings = None if readings is None else readings.index_select(0, upload(distinct, device))
            scores = self._score(features(distinct), word_readings, distinct_lengths)[upload(scored_letters, device)]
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

    def _score(self, rows: Rows, readings: Tensor | None, lengths: np.ndarray) -> Tensor:
        """[M, K], for words of those [n] lengths."""
        weights = self._weights
        device = weights["features"].device
        owners = upload(np.arange(len(lengths)).repeat(lengths), device)
        embedded = embed(weights["embeddings"], upload(rows.letters, device), upload(rows.words, device), owners)
        if readings is not None:
            embedded += readings.index_select(0, owners)
        return network_scores(weights, embedded).add_(sum_rows(weights["features"], upload(rows.hashed, device)))
