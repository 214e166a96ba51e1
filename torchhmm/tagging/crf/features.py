"""Which features a model has, and the row of weights that belongs to each.

Each attribute's values are numbered. The numbers of a template's parts, read as the digits of one number, make a key.
A feature is a template with a key. Row 0 of the weights is all zeros, and stands for no feature.
"""

import math
from bisect import bisect_right
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.segments import pick
from torchhmm.storage.model_file import ModelFile, pack_strings
from torchhmm.tagging.crf.attributes import REACH, Attributes, Name, Part, Template
from torchhmm.text.numbering import numbers_of
from torchhmm.text.spelling import Numberable

if TYPE_CHECKING:
    from torchhmm.tagging.crf.key_table import KeyTable

UNSEEN = 0
"""The number of a value that the model does not have."""
OUTSIDE = 1
"""The number of every attribute's value beyond the ends of a sentence."""
_FIRST_VALUE = 2


class ValueNumbers:
    """Numbers the values of every attribute, and makes keys of the numbers."""

    def __init__(self, values: dict[Name, list[str]]) -> None:
        self.values = values
        """The values that the model has of each attribute, in the order of their numbers."""
        self._numbers = {name: numbers_of(strings, _FIRST_VALUE) for name, strings in values.items()}

    def look_up(self, name: Name, values: Numberable) -> Tensor:
        """[words] int64: the numbers of one attribute's values."""
        return torch.from_numpy(values.look_up(self._numbers[name], UNSEEN))

    def keys_of(self, template: Template, padded_numbers: dict[Name, Tensor]) -> Tensor:
        """[B, T]: the template's key at each word, from the attributes' [B, REACH + T + REACH] numbers."""
        first, *others = template
        keys = numbers_at(first, padded_numbers).long()
        for part in others:
            keys = torch.add(numbers_at(part, padded_numbers), keys, alpha=self._base(part))
        return keys

    def key_limit(self, template: Template) -> int:
        """All the template's keys lie below this."""
        return math.prod(map(self._base, template))

    def values_in(self, template: Template, key: int) -> list[str | None]:
        """The value that each part sees in a key of `keys_of`; None for what lies outside the sentence."""
        values: list[str | None] = []
        for part in reversed(template):
            key, number = divmod(key, self._base(part))
            values.append(self.values[part.name][number - _FIRST_VALUE] if number >= _FIRST_VALUE else None)
        return values[::-1]

    def _base(self, part: Part) -> int:
        return _FIRST_VALUE + len(self.values[part.name])


def numbers_at(part: Part, padded_numbers: dict[Name, Tensor]) -> Tensor:
    """[B, T]: the number of the value that the part sees from each word."""
    padded = padded_numbers[part.name]
    return padded[:, REACH + part.offset : padded.shape[1] - REACH + part.offset]


class Features:
    """A model's features. Their rows run from 1, template after template, in the order of their keys."""

    def __init__(
        self, attributes: Attributes, templates: list[Template], numbers: ValueNumbers, keys: list[Tensor]
    ) -> None:
        """`keys` has each template's rising int64 keys."""
        self.attributes = attributes
        self.templates = templates
        self.numbers = numbers
        self.keys = keys
        self.first_rows: list[int] = np.cumsum([1, *map(len, keys)]).tolist()
        self.height = self.first_rows[-1]
        """How many rows the table of weights has."""

    @classmethod
    def from_file(cls, file: ModelFile, attributes: Attributes, inputs: int) -> "Features":
        values = {
            (column, attribute): file.strings(f"values.{column}.{attribute}")
            for column in range(1 + inputs)
            for attribute, _ in attributes(column, [])
        }
        numbers = ValueNumbers(values)
        templates = list(map(_parse_template, file.strings("templates")))
        for template in templates:
            if not template or not all(part.name in values and abs(part.offset) <= REACH for part in template):
                raise ValueError("a template is malformed")
            if numbers.key_limit(template) > np.iinfo(np.int64).max:
                raise ValueError("a template has too many values")
        keys = [file.array(f"keys.{index}", np.int64, None) for index in range(len(templates))]
        for template_keys in keys:
            if (template_keys[1:] <= template_keys[:-1]).any() or (template_keys < 0).any():
                raise ValueError("its keys are out of order")
        return cls(attributes, templates, numbers, list(map(torch.tensor, keys)))

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"templates": pack_strings(list(map(_format_template, self.templates)))}
        for (column, attribute), strings in self.numbers.values.items():
            arrays[f"values.{column}.{attribute}"] = pack_strings(strings)
        for index, template_keys in enumerate(self.keys):
            arrays[f"keys.{index}"] = template_keys.numpy()
        return arrays

    def describe(self, column: int, strings: list[str] | None, fused: bool = False) -> dict[Name, Tensor]:
        """The [len(strings)] value numbers of each of a column's attributes.

        With None for the strings, the [1] numbers of what lies outside a sentence.
        """
        if strings is None:
            return {
                (column, attribute): torch.tensor([OUTSIDE])
                for named_column, attribute in self.numbers.values
                if named_column == column
            }
        return {
            (column, attribute): self.numbers.look_up((column, attribute), values)
            for attribute, values in self.attributes.to_look_up(column, strings, fused)
        }

    def name(self, row: int) -> str:
        """A feature as people read it, such as "word[-1]='to' input1[0]='VB'"."""
        index = bisect_right(self.first_rows, row) - 1
        template = self.templates[index]
        key = int(self.keys[index][row - self.first_rows[index]])
        conditions = []
        for part, value in zip(template, self.numbers.values_in(template, key), strict=True):
            attribute = f"input{part.column}.{part.attribute}".removesuffix(".value") if part.column else part.attribute
            shown_value = "outside" if value is None else repr(value.strip())
            conditions.append(f"{attribute}[{part.offset}]={shown_value}")
        return " ".join(conditions)

    def finders(self, device: torch.device) -> list["RowFinder"]:
        """One for each template."""
        return [
            RowFinder(self.keys[index], self.numbers.key_limit(template), self.first_rows[index], device)
            for index, template in enumerate(self.templates)
        ]


class RowFinder:
    """Finds the rows of one template's keys: in a table of all possible keys if that is small, else by bisection."""

    _MAX_TABLE = 1 << 21
    _MIN_KEYS_TO_FUSE = 4096

    def __init__(self, keys: Tensor, key_limit: int, first_row: int, device: torch.device) -> None:
        rows = torch.arange(first_row, first_row + len(keys), dtype=torch.int32)
        self._keys = None
        if key_limit <= self._MAX_TABLE:
            # A damaged file's keys may pass the limit. They go to a spare last place.
            self._rows = rows.new_zeros(key_limit + 1).index_copy_(0, keys.clamp(max=key_limit), rows).to(device)
        else:
            # A last key above all others gives every search a place to land.
            self._keys = pad(keys, (0, 1), value=key_limit).to(device)
            self._rows = pad(rows, (0, 1)).to(device)

    def __call__(self, keys: Tensor, fused: bool = False) -> Tensor:
        """int32 rows in the shape of `keys`; 0 for a key that is no feature."""
        if self._keys is None:
            return pick(self._rows, keys)
        if fused and keys.numel() >= self._MIN_KEYS_TO_FUSE:
            return torch.from_numpy(self._hashed(keys.numpy()))
        places = torch.searchsorted(self._keys, keys)
        # Multiplying zeroes the rows of the keys that are not there, in one pass.
        return pick(self._rows, places).mul_(pick(self._keys, places) == keys)

    @cached_property
    def _hashed(self) -> "KeyTable":
        from torchhmm.tagging.crf.key_table import KeyTable

        assert self._keys is not None
        return KeyTable(self._keys[:-1].numpy(), int(self._rows[0]))


def _format_template(template: Template) -> str:
    """Such as "0:word:-1 0:word:0"."""
    return " ".join(f"{part.column}:{part.attribute}:{part.offset}" for part in template)


def _parse_template(text: str) -> Template:
    parts = []
    for field in text.split():
        column, attribute, offset = field.split(":")
        parts.append(Part(column=int(column), attribute=attribute, offset=int(offset)))
    return tuple(parts)
