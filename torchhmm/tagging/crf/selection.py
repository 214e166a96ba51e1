"""Chooses a new model's features: those that its training data has often enough."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.tagging.crf.attributes import REACH, Attributes, Name, Template, default_templates
from torchhmm.tagging.crf.features import OUTSIDE, UNSEEN, Features, ValueNumbers, numbers_at
from torchhmm.tagging.training_set import TrainingSet
from torchhmm.text.columns import Column
from torchhmm.text.values import Values

# With many tags or much data, only the commonest features are kept.
MAX_WEIGHTS = 1 << 25
# How often a piece of a word, or a feature of several parts, must occur.
_MIN_COUNT = 2
# The key of a template at a word where one of its parts sees a value that the model does not have.
_NO_KEY = -1
# Keys up to this many times the number of words are counted in a table, and larger ones by sorting.
_MAX_KEYS_PER_WORD = 4


class _Tally(NamedTuple):
    """One template's keys at all N words."""

    keys: Tensor
    """[U]: the distinct keys, rising."""
    inverse: Tensor
    """[N] int32: each word's index into `keys`."""
    counts: Tensor
    """[U]"""


def select_features(corpus: TrainingSet, attributes: Attributes) -> tuple[Features, Tensor]:
    """The features, and [N, templates] int32: the rows of the features that each word of the corpus has, or 0."""
    templates = default_templates(attributes, len(corpus.inputs))
    attribute_columns = {
        (index, attribute): Column(values=list(values), ids=column.ids)
        for index, column in enumerate([corpus.words, *corpus.inputs])
        for attribute, values in attributes(index, column.values)
    }
    numbers = ValueNumbers({name: _common_values(name, column) for name, column in attribute_columns.items()})
    tallies = _tally_templates(templates, numbers, attribute_columns, corpus.lengths)

    least_count = _least_count(tallies, len(corpus.tags.values))
    kept_masks = []
    for template, tally in zip(templates, tallies, strict=True):
        needed_count = least_count if len(template) == 1 else max(least_count, _MIN_COUNT)
        kept_masks.append((tally.keys != _NO_KEY) & (tally.counts >= needed_count))
    kept_keys = [tally.keys[is_kept] for tally, is_kept in zip(tallies, kept_masks, strict=True)]
    features = Features(attributes, templates, numbers, kept_keys)

    word_rows = torch.empty(len(templates), len(corpus.words.ids), dtype=torch.int32)
    for index, (tally, is_kept) in enumerate(zip(tallies, kept_masks, strict=True)):
        key_rows = (features.first_rows[index] + is_kept.cumsum(0) - 1).where(is_kept, 0)
        word_rows[index] = key_rows.index_select(0, tally.inverse)
    return features, word_rows.T.contiguous()


def _common_values(name: Name, column: Column) -> list[str]:
    """The values of one attribute that the model gets. `column.values` has one for each distinct word, with repeats."""
    totals: dict[str, int] = {}
    for value, frequency in zip(column.values, column.counts().tolist(), strict=True):
        totals[value] = totals.get(value, 0) + frequency
    # A piece of a word that occurs only once says no more than the word.
    _, attribute = name
    least_count = 1 if attribute in ("word", "value") else _MIN_COUNT
    return [value for value, total in totals.items() if value and total >= least_count]


def _tally_templates(
    templates: list[Template], numbers: ValueNumbers, attribute_columns: dict[Name, Column], lengths: Tensor
) -> list[_Tally]:
    # All the words make one long row, with REACH places of padding between sentences and at each end.
    places = torch.arange(int(lengths.sum())) + REACH * torch.repeat_interleave(lengths)
    blank_row = torch.full((int(places[-1]) + 1,), OUTSIDE)
    padded_numbers = {}
    for name, column in attribute_columns.items():
        word_numbers = numbers.look_up(name, Values(column.values))[column.ids]
        row = blank_row.index_copy(0, places, word_numbers)
        padded_numbers[name] = pad(row[None], (REACH, REACH), value=OUTSIDE)

    tallies = []
    for template in templates:
        keys = numbers.keys_of(template, padded_numbers)[0, places]
        for part in template:
            keys.masked_fill_(numbers_at(part, padded_numbers)[0, places] == UNSEEN, _NO_KEY)
        tallies.append(_tally(keys))
    return tallies


def _tally(keys: Tensor) -> _Tally:
    largest_key = int(keys.max())
    if largest_key > _MAX_KEYS_PER_WORD * len(keys):
        distinct, inverse, counts = keys.unique(return_inverse=True, return_counts=True)
        return _Tally(keys=distinct, inverse=inverse.int(), counts=counts)
    slots = keys - _NO_KEY
    counts = torch.bincount(slots)
    is_present = counts > 0
    slot_indices = (is_present.cumsum(0) - 1).int()
    return _Tally(
        keys=is_present.nonzero().squeeze(1) + _NO_KEY, inverse=slot_indices.take(slots), counts=counts[is_present]
    )


def _least_count(tallies: Sequence[_Tally], tag_count: int) -> int:
    """The count below which features must go, to stay within `MAX_WEIGHTS`."""
    counts = torch.cat([tally.counts for tally in tallies])
    most_features = MAX_WEIGHTS // tag_count
    if len(counts) <= most_features:
        return 1
    first_count_left_out = int(counts.topk(most_features + 1).values[-1])
    return first_count_left_out + 1
