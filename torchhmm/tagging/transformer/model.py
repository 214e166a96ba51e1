"""A fine-tuned transformer tagger, with or without a CRF over its scores."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding

from torchhmm.learning.batching import pad_group
from torchhmm.learning.epochs import Weights
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.chain_model import ChainModel, make_crf, read_weights
from torchhmm.tagging.model import Signature
from torchhmm.tagging.options import TransformerOptions
from torchhmm.tagging.transformer.encoders import Settings, blank_encoder
from torchhmm.tagging.transformer.extra import check_transformers, has_transformers
from torchhmm.tagging.transformer.network import Network
from torchhmm.tagging.transformer.pieces import Splitter, SplitWords
from torchhmm.text.numbering import look_up
from torchhmm.text.word_cache import WordCache
from torchhmm.text.words import normal_form, number_words

_POSITIONS_AT_ONCE = 2048
_WORDS_AT_ONCE = 2048


class Blueprint(NamedTuple):
    """All that a tagger's file holds about its network, besides the weights."""

    encoder_settings: Settings
    tokenizer: str
    """The text of a tokenizer.json."""
    unknown_piece: int
    words: list[str]
    """Those of the training data. They decide only which words count as known."""
    inputs: list[list[str]]
    """The values of each further input."""

    @classmethod
    def from_file(cls, file: ModelFile, inputs: int) -> "Blueprint":
        return cls(
            encoder_settings=json.loads(file.array("encoder_config", np.uint8, None).tobytes()),
            tokenizer=file.array("tokenizer", np.uint8, None).tobytes().decode(),
            unknown_piece=file.array("unknown_piece", np.int64, 1).item(),
            words=file.strings("words"),
            inputs=[file.strings(f"input{index}") for index in range(inputs)],
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "encoder_config": np.frombuffer(json.dumps(self.encoder_settings).encode(), np.uint8),
            "tokenizer": np.frombuffer(self.tokenizer.encode(), np.uint8),
            "unknown_piece": np.array([self.unknown_piece], np.int64),
            "words": pack_strings(self.words),
            **{f"input{index}": pack_strings(values) for index, values in enumerate(self.inputs)},
        }


class TransformerModel(ChainModel):
    """The words' cache holds the tables of `SplitWords`, and an input's cache its rows. All stay on the CPU.

    Without transformers, a model can still be opened, described and saved. It says what to install when asked to tag.
    """

    def __init__(
        self, options: TransformerOptions, signature: Signature, blueprint: Blueprint, weights: Weights
    ) -> None:
        super().__init__(signature, blueprint.words, weights, _POSITIONS_AT_ONCE)
        self._options = options
        self.blueprint = blueprint
        self.move_to(torch.device("cpu"))

    @classmethod
    def from_file(cls, file: ModelFile) -> "TransformerModel":
        options = TransformerOptions(**file.metadata["options"])
        signature = Signature.from_file(file)
        shapes = {name: array.shape for name, array in file.arrays.items() if array.dtype == np.float16}
        shapes = {name: shape for name, shape in shapes.items() if not name.startswith("crf.")}
        if options.crf:
            shapes |= {name: scores.shape for name, scores in make_crf(signature).named_parameters(prefix="crf")}
        return cls(options, signature, Blueprint.from_file(file, signature.inputs), read_weights(file, shapes))

    def metadata(self) -> dict[str, object]:
        return {
            "method": "transformer",
            "options": asdict(self._options),
            **self.signature.metadata(),
            "vocabulary": len(self.words),
            "parameters": sum(tensor.numel() for tensor in self.weights.values()),
        }

    def arrays(self) -> dict[str, np.ndarray]:
        return super().arrays() | self.blueprint.arrays()

    def input_values(self) -> list[str]:
        return self.blueprint.inputs[0] if self.blueprint.inputs else []

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        if has_transformers():
            self._network.to(device)

    def forget_inexact_cache(self) -> None:
        """The caches hold only whole numbers."""

    @cached_property
    def _splitter(self) -> Splitter:
        check_transformers()
        return Splitter(self.blueprint.tokenizer, self.blueprint.unknown_piece)

    @cached_property
    def _network(self) -> Network:
        # A network with shapes but no memory comes first, so that a file's claims cost nothing until they are checked.
        with torch.device("meta"):
            hollow = self._blank_network()
        self._splitter.check_fits(hollow.encoder.get_input_embeddings().num_embeddings)
        for name, tensor in saved_tensors(hollow).items():
            if self.weights[name].shape != tensor.shape:
                raise ValueError(f"{name} has the wrong type or shape")

        # A new network draws its weights, which must not disturb the caller's generator.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(mode=False):
            network = self._blank_network()
            for name, tensor in saved_tensors(network).items():
                tensor.copy_(self.weights[name])
        return network.eval().requires_grad_(requires_grad=False)

    def _blank_network(self) -> Network:
        encoder = blank_encoder(self.blueprint.encoder_settings)
        input_sizes = list(map(len, self.blueprint.inputs))
        return Network(encoder, self._splitter, input_sizes, len(self.signature.tags), self._options.dropout)

    def _make_cache(self, column: int, fused: bool) -> WordCache:
        # The cache must not refer to the model, or only the cycle collector could free the two.
        splitter = self._splitter
        input_numbers = number_words(self.blueprint.inputs[column - 1]) if column else {}

        def split_words(words: list[str], _: Sequence[Tensor]) -> Sequence[Tensor]:
            return splitter.split(words)

        def number_inputs(values: list[str], _: Sequence[Tensor]) -> Sequence[Tensor]:
            numbers = look_up(input_numbers, map(normal_form, values), missing=-1)
            return [torch.from_numpy(numbers + 1)]

        describe = split_words if column == 0 else number_inputs
        return WordCache(describe([""], []), describe, _WORDS_AT_ONCE, fused, self.device)

    def _emissions(self, rows: list[Tensor], tables: list[Sequence[Tensor]], lengths: Tensor, fused: bool) -> Tensor:
        padded = pad_group(lengths.cumsum(0) - lengths, lengths, lengths.device)
        word_rows, *value_rows = (column_rows.cpu()[padded.mask] for column_rows in rows)
        words = SplitWords(*tables[0]).select(word_rows)
        input_rows = [table[column_rows] for column_rows, (table,) in zip(value_rows, tables[1:], strict=True)]
        scores = self._network(words, input_rows, lengths)
        return embedding(padded.positions.to(self.device), scores)


def saved_tensors(network: nn.Module) -> Weights:
    """Those that a file holds. Whole numbers, such as positions, follow from the encoder's config."""
    return {name: tensor for name, tensor in network.state_dict().items() if tensor.is_floating_point()}
