"""A trained feature CRF, which scores a word's tags by summing the weights of its features."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.learning.batching import PaddedGroup
from torchhmm.learning.epochs import Weights
from torchhmm.learning.rows import sum_rows
from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.ops.segments import pick
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.chain_model import ChainModel, make_crf, read_weights
from torchhmm.tagging.crf import compact
from torchhmm.tagging.crf.attributes import REACH, Attributes
from torchhmm.tagging.crf.extra.features import ExtraFeatures
from torchhmm.tagging.crf.extra.function import FeatureFunction
from torchhmm.tagging.crf.features import Features
from torchhmm.tagging.crf.heaviest import HeaviestWeights, heaviest_weights
from torchhmm.tagging.model import Batch, Signature
from torchhmm.tagging.options import CrfOptions
from torchhmm.text.word_cache import WordCache

_CELLS_AT_ONCE = 1 << 19
_WINDOW = 2 * REACH + 1


class CrfModel(ChainModel):
    """Features of one part are added up once for each distinct word and offset. Joint features have several parts.

    A column's cache holds these tables, with a row for each of its n distinct strings:

    - first [n, window, K]: what the string adds to the scores of a word that sees it at each offset;
    - then [n] value numbers for each of the column's attributes that joint features need.
    """

    _options: CrfOptions

    def __init__(
        self,
        options: CrfOptions,
        signature: Signature,
        features: Features,
        weights: Weights,
        extra: ExtraFeatures | None = None,
        format_version: int = compact.FORMAT_VERSION,
    ) -> None:
        """A model that was read from a file keeps that file's `format_version`."""
        super().__init__(signature, features.attributes.words, weights, _CELLS_AT_ONCE // len(signature.tags))
        self._options = options
        self._features = features
        self.extra = extra
        self.format_version = format_version
        self._joint_templates = {
            index: template for index, template in enumerate(features.templates) if len(template) > 1
        }
        self._joint_names = sorted({part.name for template in self._joint_templates.values() for part in template})
        self.move_to(torch.device("cpu"))

    @classmethod
    def from_file(cls, file: ModelFile) -> "CrfModel":
        is_compact = file.format_version >= compact.FORMAT_VERSION
        if is_compact:
            file = compact.expanded(file)
        options = CrfOptions(**file.metadata["options"])
        signature = Signature.from_file(file)
        words = file.strings("words")
        word_tags = SparseCounts.from_file(file, "word_tags", len(words), len(signature.tags))
        features = Features.from_file(file, Attributes(words, signature.tags, word_tags), signature.inputs)
        extra = ExtraFeatures.from_file(file, features.height)
        table_shape = (features.height + (len(extra.names) if extra else 0), len(signature.tags))
        if is_compact:
            file = replace(file, arrays=file.arrays | {"features": compact.read_table(file, *table_shape)})
        shapes: dict[str, Sequence[int]] = {"features": table_shape}
        shapes |= {name: tensor.shape for name, tensor in make_crf(signature).named_parameters(prefix="crf")}
        return cls(options, signature, features, read_weights(file, shapes), extra, file.format_version)

    def stored(self, file: ModelFile) -> ModelFile:
        """A file of this model's `metadata` and `arrays`, as its format version stores them."""
        return compact.compacted(file) if self.format_version >= compact.FORMAT_VERSION else file

    def with_function(self, function: FeatureFunction) -> "CrfModel":
        """A model with the same weights, which calls `function` for the user's features."""
        if self.extra is None or self.extra.sources.function_name is None:
            raise InputError("this tagger was trained without a feature function, so it has no use for one")
        extra = self.extra.with_function(function)
        model = CrfModel(self._options, self.signature, self._features, self.weights, extra)
        model.move_to(self.device)
        return model

    @property
    def features(self) -> Features:
        return self._features

    def metadata(self) -> dict[str, object]:
        return {
            "method": "crf",
            "options": asdict(self._options),
            **self.signature.metadata(),
            "vocabulary": len(self.words),
            "features": len(self.weights["features"]) - 1,
            **(self.extra.metadata() if self.extra else {}),
        }

    def arrays(self) -> dict[str, np.ndarray]:
        vocabulary = {"words": pack_strings(self.words)} | self._features.attributes.word_tags.arrays("word_tags")
        extra_arrays = self.extra.arrays() if self.extra else {}
        return super().arrays() | self._features.arrays() | vocabulary | extra_arrays

    def heaviest_weights(self, count: int) -> HeaviestWeights:
        transitions = self._crf.transitions.cpu()
        return heaviest_weights(self._feature_name, self.weights["features"], transitions, self.signature.tags, count)

    def _feature_name(self, row: int) -> str:
        if self.extra is not None and row >= self.extra.first_row:
            return self.extra.names[row - self.extra.first_row]
        return self._features.name(row)

    def input_values(self) -> list[str]:
        return self._features.numbers.values.get((1, "value"), [])

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._table = self.weights["features"].to(device, torch.float32)
        self._finders = self._features.finders(device)

    def forget_inexact_cache(self) -> None:
        """There is nothing to forget: a word's scores do not depend on the words that were scored with it."""

    @property
    def reads_packed(self) -> bool:
        return self.extra is None

    def _sentence_scorer(self, batch: Batch) -> Callable[[PaddedGroup], Tensor] | None:
        if self.extra is None:
            return None
        assert batch.packed is None
        uses = self.extra.uses(batch.columns).to(self.device)
        return lambda group: uses.in_group(group).scores(self._table).unflatten(0, group.mask.shape)

    def _make_cache(self, column: int, fused: bool) -> WordCache:
        # The cache must not refer to the model, or only the cycle collector could free the two.
        features = self._features
        finders = self._finders
        table = self._table
        device = self.device
        joint_names = [(column, attribute) for named_column, attribute in self._joint_names if named_column == column]

        def describe(strings: list[str] | None, _: Sequence[Tensor]) -> Sequence[Tensor]:
            """The strings' rows of the cache's tables; for None, the row of what lies outside a sentence."""
            numbers = {name: on_host.to(device) for name, on_host in features.describe(column, strings, fused).items()}
            no_feature = torch.zeros(1 if strings is None else len(strings), dtype=torch.int32, device=device)
            rows_by_offset = [[no_feature] for _ in range(_WINDOW)]
            for (part, *other_parts), find_rows in zip(features.templates, finders, strict=True):
                if part.column == column and not other_parts:
                    rows_by_offset[REACH + part.offset].append(find_rows(numbers[part.name]))
            scores = [sum_rows(table, torch.stack(rows, 1)) for rows in rows_by_offset]
            return [torch.stack(scores, 1), *(numbers[name] for name in joint_names)]

        return WordCache(describe(None, []), describe, _CELLS_AT_ONCE // table.shape[1], fused, device)

    def _emissions(self, rows: list[Tensor], tables: list[Sequence[Tensor]], lengths: Tensor, fused: bool) -> Tensor:
        padded_rows = [pad(column_rows.long(), (REACH, REACH)) for column_rows in rows]
        emissions = self._joint_scores(padded_rows, tables, fused)
        offsets = torch.arange(_WINDOW, device=self.device)
        for column_rows, (offset_scores, *_) in zip(padded_rows, tables, strict=True):
            # [B, T, window]: for each word, where the flattened table has each neighbour's scores at that offset.
            windows = torch.add(offsets, column_rows.unfold(1, _WINDOW, 1), alpha=_WINDOW)
            emissions += sum_rows(offset_scores.flatten(0, 1), windows.flatten(0, 1))
        return emissions.unflatten(0, (len(lengths), -1))

    def _joint_scores(self, padded_rows: list[Tensor], tables: list[Sequence[Tensor]], fused: bool) -> Tensor:
        """[B × T, K], from each column's [B, REACH + T + REACH] rows in its cache's tables."""
        picked_numbers = []
        for column_rows, (_, *number_tables) in zip(padded_rows, tables, strict=True):
            picked_numbers += [pick(numbers, column_rows) for numbers in number_tables]
        padded_numbers = dict(zip(self._joint_names, picked_numbers, strict=True))
        feature_rows = [
            self._finders[index](self._features.numbers.keys_of(template, padded_numbers), fused)
            for index, template in self._joint_templates.items()
        ]
        return sum_rows(self._table, torch.stack(feature_rows, 2).flatten(0, 1))
