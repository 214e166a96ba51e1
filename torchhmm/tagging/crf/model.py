"""A trained feature CRF."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.ops.segments import pick
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.chain_model import ChainModel, Weights, make_crf, read_weights
from torchhmm.tagging.crf.attributes import REACH, Attributes
from torchhmm.tagging.crf.features import Features
from torchhmm.tagging.model import Signature
from torchhmm.tagging.options import CrfOptions
from torchhmm.text.word_cache import WordCache

_CELLS_AT_ONCE = 1 << 19
_WINDOW = 2 * REACH + 1


class CrfModel(ChainModel):
    """The features that look at one word are added up once for each distinct word and offset, and cached."""

    def __init__(self, options: CrfOptions, signature: Signature, features: Features, weights: Weights) -> None:
        super().__init__(signature, features.attributes.words, weights, _CELLS_AT_ONCE // len(signature.tags))
        self._options, self._features = options, features
        self._joint = [index for index, template in enumerate(features.templates) if len(template) > 1]
        self._joint_names = sorted({part[:2] for index in self._joint for part in features.templates[index]})
        self.move_to(torch.device("cpu"))

    @classmethod
    def from_file(cls, file: ModelFile) -> "CrfModel":
        options, signature, words = (
            CrfOptions(**file.metadata["options"]),
            Signature.from_file(file),
            file.strings("words"),
        )
        word_tags = SparseCounts.from_file(file, "word_tags", len(words), len(signature.tags))
        features = Features.from_file(file, Attributes(words, signature.tags, word_tags), signature.inputs)
        shapes: dict[str, Sequence[int]] = {"features": (features.rows, len(signature.tags))}
        shapes |= {name: tensor.shape for name, tensor in make_crf(signature).named_parameters(prefix="crf")}
        return cls(options, signature, features, read_weights(file, shapes))

    def metadata(self) -> dict[str, Any]:
        sizes = {"vocabulary": len(self.words), "features": self._features.rows - 1}
        return {"method": "crf", "options": asdict(self._options), **self.signature.metadata(), **sizes}

    def arrays(self) -> dict[str, np.ndarray]:
        vocabulary = {"words": pack_strings(self.words)} | self._features.attributes.word_tags.arrays("word_tags")
        return super().arrays() | self._features.arrays() | vocabulary

    def input_values(self) -> list[str]:
        return self._features.values.get((1, "value"), [])

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._table = self.weights["features"].to(device, torch.float32)
        self._finders = [self._features.finder(index, device) for index in range(len(self._features.templates))]

    def forget_inexact_cache(self) -> None:
        """A word's scores do not depend on the words that were scored with it."""

    def _make_cache(self, column: int, fused: bool) -> WordCache:
        features, finders, table, device = self._features, self._finders, self._table, self.device
        joint_names = [name for name in self._joint_names if name[0] == column]

        def describe(strings: list[str] | None, _: Sequence[Tensor]) -> Sequence[Tensor]:
            """[n, window, K] scores, and the [n] value numbers of each attribute that joint features need."""
            numbers = {name: own.to(device) for name, own in features.describe(column, strings).items()}
            nothing = torch.zeros(1 if strings is None else len(strings), dtype=torch.int32, device=device)
            rows = [[nothing] for _ in range(_WINDOW)]
            for (part, *others), find in zip(features.templates, finders, strict=True):
                if part.column == column and not others:
                    rows[REACH + part.offset].append(find(numbers[part[:2]]))
            scores = [embedding_bag(torch.stack(own, 1), table, mode="sum") for own in rows]
            return [torch.stack(scores, 1), *(numbers[name] for name in joint_names)]

        return WordCache(describe(None, []), describe, _CELLS_AT_ONCE // table.shape[1], fused, device)

    def _emissions(self, rows: list[Tensor], tables: list[Sequence[Tensor]], lengths: Tensor) -> Tensor:
        features, offsets = self._features, torch.arange(_WINDOW, device=self.device)
        rows = [pad(own.long(), (REACH, REACH)) for own in rows]
        numbers = (pick(table, own) for own, (_, *cached) in zip(rows, tables, strict=True) for table in cached)
        padded = dict(zip(self._joint_names, numbers, strict=True))
        joint = [self._finders[index](features.keys_of(features.templates[index], padded)) for index in self._joint]
        emissions = embedding_bag(torch.stack(joint, 2).flatten(0, 1), self._table, mode="sum")
        for own, (scores, *_) in zip(rows, tables, strict=True):
            window = torch.add(offsets, own.unfold(1, _WINDOW, 1), alpha=_WINDOW)
            emissions += embedding_bag(window.flatten(0, 1), scores.flatten(0, 1), mode="sum")
        return emissions.unflatten(0, (len(lengths), -1))
