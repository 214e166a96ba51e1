"""A trained BiLSTM tagger, with or without a CRF over its scores."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding

from torchhmm.learning.epochs import Weights
from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.chain_model import ChainModel, make_crf, read_weights
from torchhmm.tagging.model import Signature
from torchhmm.tagging.neural.alphabet import Alphabet
from torchhmm.tagging.neural.network import Network
from torchhmm.tagging.options import LstmOptions
from torchhmm.text.word_cache import WordCache

_POSITIONS_AT_ONCE = 2048
_WORDS_AT_ONCE = 2048


class LstmModel(ChainModel):
    """A column's cache holds one table: the embedding of each distinct string.

    A plain BiLSTM has no weights whose names start with "crf.", so every legal move between tags scores the same.
    """

    def __init__(self, options: LstmOptions, signature: Signature, alphabet: Alphabet, weights: Weights) -> None:
        super().__init__(signature, alphabet.words, weights, _POSITIONS_AT_ONCE)
        self._options = options
        self.alphabet = alphabet
        self._network = _hollow_network(options, signature, alphabet, weights["vectors"].shape[1])
        network_weights = {name: weights[name].float() for name in self._network.state_dict()}
        self._network.load_state_dict(network_weights, assign=True)
        self._network.eval().requires_grad_(requires_grad=False)
        self.move_to(torch.device("cpu"))

    @classmethod
    def from_file(cls, file: ModelFile) -> "LstmModel":
        options = LstmOptions(**file.metadata["options"])
        signature = Signature.from_file(file)
        alphabet = Alphabet.from_file(file, signature.inputs)
        vector_size = file.array("vectors", np.float16, None, None).shape[1]
        tensors = _hollow_network(options, signature, alphabet, vector_size).state_dict()
        if file.metadata["method"] == "bilstm-crf":
            tensors |= make_crf(signature).state_dict(prefix="crf.")
        shapes = {name: tensor.shape for name, tensor in tensors.items()}
        return cls(options, signature, alphabet, read_weights(file, shapes))

    def metadata(self) -> dict[str, object]:
        return {
            "method": "bilstm-crf" if "crf.transitions" in self.weights else "bilstm",
            "options": asdict(self._options),
            **self.signature.metadata(),
            "vocabulary": len(self.words),
            "pretrained_words": len(self.alphabet.vector_words),
        }

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | self.alphabet.arrays()

    def input_values(self) -> list[str]:
        return self.alphabet.inputs[0] if self.alphabet.inputs else []

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._network.to(device)

    def forget_inexact_cache(self) -> None:
        """The convolution over characters rounds differently in batches of different shapes."""
        self._caches = {}

    def _make_cache(self, column: int, fused: bool) -> WordCache:
        # The cache must not refer to the model, or only the cycle collector could free the two.
        network = self._network
        alphabet = self.alphabet
        device = self.device

        def embed_words(words: list[str], _: Sequence[Tensor]) -> Sequence[Tensor]:
            spelt = alphabet.spell(words)
            return [torch.cat([network.word_embeddings(spelt.words.to(device)), network.spelling(spelt)], 1)]

        def embed_inputs(values: list[str], _: Sequence[Tensor]) -> Sequence[Tensor]:
            rows = alphabet.input_rows(column - 1, values)
            return [network.input_embeddings[column - 1](rows.to(device))]

        embed = embed_words if column == 0 else embed_inputs
        padding = embed([""], [])
        return WordCache(padding, embed, _WORDS_AT_ONCE, fused, device)

    def _emissions(self, rows: list[Tensor], tables: list[Sequence[Tensor]], lengths: Tensor, fused: bool) -> Tensor:
        columns = [embedding(column_rows, table) for column_rows, (table,) in zip(rows, tables, strict=True)]
        return self._network(torch.cat(columns, 2), lengths)


def _hollow_network(options: LstmOptions, signature: Signature, alphabet: Alphabet, vector_size: int) -> Network:
    """A network with shapes but no memory, so that a file's claims cost nothing before they are checked."""
    with torch.device("meta"):
        return Network(options, alphabet, len(signature.tags), vector_size)
