"""Which features a model has, and the row of weights that belongs to each."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.segments import pick
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.crf.attributes import REACH, Attributes, Part, Template, templates
from torchhmm.tagging.training_set import Column, TrainingSet
from torchhmm.text.values import Values

# An attribute's values are numbered from 2. Row 0 of the weights is all zeros, and stands for no feature.
_UNSEEN, _OUTSIDE, _FIRST_VALUE = 0, 1, 2
_MIN_COUNT = 2
# With many tags or much data, only the commonest features are kept.
MAX_WEIGHTS = 1 << 25

Name = tuple[int, str]
"""A column, and one of its attributes."""


class Features:
    """A feature is a template with a key: the numbers of its parts' values, read as the digits of one number."""

    def __init__(
        self, attributes: Attributes, templates: list[Template], values: dict[Name, list[str]], keys: list[Tensor]
    ) -> None:
        """`keys` has each template's rising int64 keys."""
        self.attributes, self.templates, self.values, self.keys = attributes, templates, values, keys
        self._numbers = {
            name: {value: number for number, value in enumerate(own, _FIRST_VALUE)} for name, own in values.items()
        }
        self._first_rows = np.cumsum([1, *map(len, keys)]).tolist()
        self.rows: int = self._first_rows[-1]

    @classmethod
    def of(cls, data: TrainingSet, attributes: Attributes) -> tuple["Features", Tensor]:
        """The features seen often enough in the data, and the [N, templates] int32 rows of each word's."""
        columns, chosen = [data.words, *data.inputs], templates(attributes, len(data.inputs))
        found = {
            (index, name): Column(list(strings), column.ids)
            for index, column in enumerate(columns)
            for name, strings in attributes(index, column.values)
        }
        values = {name: _common_values(column, name) for name, column in found.items()}
        bare = cls(attributes, chosen, values, [])
        # One run of all the words, with padding around each sentence.
        places = torch.arange(len(data.words.ids)) + REACH * torch.repeat_interleave(data.lengths)
        run = torch.full((int(places[-1]) + 1,), _OUTSIDE)
        numbers = {
            name: run.index_copy(0, places, bare._number(name, Values(column.values))[column.ids])[None]
            for name, column in found.items()
        }
        padded = {name: pad(own, (REACH, REACH), value=_OUTSIDE) for name, own in numbers.items()}

        tallies = []
        for template in chosen:
            keys = bare.keys_of(template, padded)[0, places]
            for part in template:
                keys.masked_fill_(_shifted(padded[part[:2]], part.offset)[0, places] == _UNSEEN, -1)
            tallies.append(_tally(keys))
        least = _least_counts(tallies, len(data.tags.values))
        kept = [
            (keys >= 0) & (counts >= (least if len(template) == 1 else max(least, _MIN_COUNT)))
            for template, (keys, _, counts) in zip(chosen, tallies, strict=True)
        ]
        features = cls(attributes, chosen, values, [keys[own] for (keys, _, _), own in zip(tallies, kept, strict=True)])
        rows = torch.empty(len(chosen), len(places), dtype=torch.int32)
        for index, ((_, inverse, _), own) in enumerate(zip(tallies, kept, strict=True)):
            rows[index] = ((own.cumsum(0) - 1 + features._first_rows[index]) * own).index_select(0, inverse)
        return features, rows.T.contiguous()

    @classmethod
    def from_file(cls, file: ModelFile, attributes: Attributes, inputs: int) -> "Features":
        names = [(column, name) for column in range(1 + inputs) for name, _ in attributes(column, [])]
        values = {(column, name): file.strings(f"values.{column}.{name}") for column, name in names}
        listed = file.strings("templates")
        chosen = [tuple(Part(int(c), name, int(o)) for c, name, o in (p.split(":") for p in t.split())) for t in listed]
        for template in chosen:
            if not template or not all(part[:2] in values and abs(part.offset) <= REACH for part in template):
                raise ValueError("a template is malformed")
            if math.prod(len(values[part[:2]]) + _FIRST_VALUE for part in template) >= 1 << 63:
                raise ValueError("a template has too many values")
        keys = [file.array(f"keys.{index}", np.int64, None) for index in range(len(chosen))]
        if not all((own[1:] > own[:-1]).all() and (own >= 0).all() for own in keys):
            raise ValueError("its keys are out of order")
        return cls(attributes, chosen, values, list(map(torch.tensor, keys)))

    def arrays(self) -> dict[str, np.ndarray]:
        listed = [" ".join("{}:{}:{}".format(*part) for part in template) for template in self.templates]
        arrays = {f"values.{column}.{name}": pack_strings(own) for (column, name), own in self.values.items()}
        keys = {f"keys.{index}": own.numpy() for index, own in enumerate(self.keys)}
        return {"templates": pack_strings(listed)} | arrays | keys

    def describe(self, column: int, strings: list[str] | None) -> dict[Name, Tensor]:
        """The [len(strings)] value numbers of each attribute; with no strings, [1] for what lies outside a sentence."""
        if strings is None:
            return {name: torch.tensor([_OUTSIDE]) for name in self.values if name[0] == column}
        return {(column, name): self._number((column, name), own) for name, own in self.attributes(column, strings)}

    def keys_of(self, template: Template, padded: dict[Name, Tensor]) -> Tensor:
        """[B, T], from [B, REACH + T + REACH] value numbers."""
        first, *rest = template
        keys = _shifted(padded[first[:2]], first.offset).long()
        for part in rest:
            keys = torch.add(_shifted(padded[part[:2]], part.offset), keys, alpha=self._base(part))
        return keys

    def finder(self, index: int, device: torch.device) -> "RowFinder":
        span = math.prod(map(self._base, self.templates[index]))
        return RowFinder(self.keys[index], span, self._first_rows[index], device)

    def _base(self, part: Part) -> int:
        return len(self.values[part[:2]]) + _FIRST_VALUE

    def _number(self, name: Name, values: Values) -> Tensor:
        return torch.from_numpy(values.look_up(self._numbers[name], _UNSEEN))


class RowFinder:
    """Looks up one template's keys, which lie below `span`: in a full table if that is small, else by bisection."""

    _MAX_TABLE = 1 << 21

    def __init__(self, keys: Tensor, span: int, first_row: int, device: torch.device) -> None:
        rows = torch.arange(first_row, first_row + len(keys), dtype=torch.int32)
        self._keys = None
        if span <= self._MAX_TABLE:
            self._rows = rows.new_zeros(span + 1).index_copy_(0, keys.clamp(max=span), rows).to(device)
        else:
            self._keys, self._rows = pad(keys, (0, 1), value=span).to(device), pad(rows, (0, 1)).to(device)

    def __call__(self, keys: Tensor) -> Tensor:
        """int32 rows in the shape of `keys`."""
        if self._keys is None:
            return pick(self._rows, keys)
        places = torch.searchsorted(self._keys, keys)
        return pick(self._rows, places).mul_(pick(self._keys, places) == keys)


def _shifted(padded: Tensor, offset: int) -> Tensor:
    return padded[:, REACH + offset : padded.shape[1] - REACH + offset]


def _common_values(column: Column, name: Name) -> list[str]:
    """`column` may list a value many times. A piece of a word that occurs only once says no more than the word."""
    totals: dict[str, int] = {}
    for value, frequency in zip(column.values, column.counts().tolist(), strict=True):
        totals[value] = totals.get(value, 0) + frequency
    least = 1 if name[1] in ("word", "value") else _MIN_COUNT
    return [value for value, total in totals.items() if value and total >= least]


def _tally(keys: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct keys, each key's index among them, and their counts."""
    if (top := int(keys.max())) > 4 * len(keys):
        distinct, inverse, counts = keys.unique(return_inverse=True, return_counts=True)
        return distinct, inverse.int(), counts
    counts = torch.bincount(keys + 1, minlength=top + 2)
    present = counts > 0
    return present.nonzero().squeeze(1) - 1, (present.cumsum(0) - 1).int().take(keys + 1), counts[present]


def _least_counts(tallies: Sequence[tuple[Tensor, Tensor, Tensor]], tags: int) -> int:
    """The count below which features must go, to stay within `MAX_WEIGHTS`."""
    counts, room = torch.cat([counts for _, _, counts in tallies]), MAX_WEIGHTS // tags
    return 1 if len(counts) <= room else int(counts.topk(room + 1).values[-1]) + 1
