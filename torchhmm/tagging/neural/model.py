"""A trained BiLSTM tagger."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding

from torchhmm.storage.model_file import ModelFile
from torchhmm.tagging.chain_model import ChainModel, Weights, make_crf, read_weights
from torchhmm.tagging.model import Signature
from torchhmm.tagging.neural.alphabet import Alphabet
from torchhmm.tagging.neural.network import Network
from torchhmm.tagging.options import LstmOptions
from torchhmm.text.word_cache import WordCache

_POSITIONS_AT_ONCE = 2048
_WORDS_AT_ONCE = 2048


class LstmModel(ChainModel):
    """Without `crf.` weights, every legal move scores the same."""

    def __init__(self, options: LstmOptions, signature: Signature, alphabet: Alphabet, weights: Weights) -> None:
        super().__init__(signature, alphabet.words, weights, _POSITIONS_AT_ONCE)
        self._options, self._alphabet = options, alphabet
        self._network = _hollow_network(options, signature, alphabet, weights["vectors"].shape[1])
        self._network.load_state_dict({name: weights[name].float() for name in self._network.state_dict()}, assign=True)
        self._network.eval().requires_grad_(False)
        self.move_to(torch.device("cpu"))

    @classmethod
    def from_file(cls, file: ModelFile) -> "LstmModel":
        options, signature = LstmOptions(**file.metadata["options"]), Signature.from_file(file)
        alphabet = Alphabet.from_file(file, signature.inputs)
        vector_size = file.array("vectors", np.float16, None, None).shape[1]
        tensors = _hollow_network(options, signature, alphabet, vector_size).state_dict()
        if file.metadata["method"] == "bilstm-crf":
            tensors |= make_crf(signature).state_dict(prefix="crf.")
        return cls(options, signature, alphabet, read_weights(file, {name: t.shape for name, t in tensors.items()}))

    def metadata(self) -> dict[str, Any]:
        return {
            "method": "bilstm-crf" if "crf.transitions" in self.weights else "bilstm",
            "options": asdict(self._options),
            **self.signature.metadata(),
            "vocabulary": len(self.words),
            "pretrained_words": len(self._alphabet.vector_words),
        }

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | self._alphabet.arrays()

    def input_values(self) -> list[str]:
        return next(iter(self._alphabet.inputs), [])

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._network.to(device)

    def forget_inexact_cache(self) -> None:
        """The convolution over characters rounds differently in batches of different shapes."""
        self._caches = {}

    def _make_cache(self, column: int, fused: bool) -> WordCache:
        network, alphabet, device = self._network, self._alphabet, self.device

        def describe(values: list[str], _: Sequence[Tensor]) -> Sequence[Tensor]:
            if column:
                return [network.input_embeddings[column - 1](alphabet.input_rows(column - 1, values).to(device))]
            spelt = alphabet.spell(values)
            return [torch.cat([network.word_embeddings(spelt.words.to(device)), network.spelling(spelt)], 1)]

        return WordCache(describe([""], []), describe, _WORDS_AT_ONCE, fused, device)

    def _emissions(self, rows: list[Tensor], tables: list[Sequence[Tensor]], lengths: Tensor) -> Tensor:
        columns = [embedding(own, table) for own, (table,) in zip(rows, tables, strict=True)]
        return self._network(torch.cat(columns, 2), lengths)


def _hollow_network(options: LstmOptions, signature: Signature, alphabet: Alphabet, vector_size: int) -> Network:
    """Shapes without memory, so that a file's claims cost nothing before they are checked."""
    with torch.device("meta"):
        return Network(options, alphabet, len(signature.tags), vector_size)
