"""Makes room for new strings in a model's lists and tables. What the model had keeps its place."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchhmm.learning.epochs import Weights
from torchhmm.text.columns import Column
from torchhmm.text.numbering import look_up, numbers_of


def extended(earlier: Iterable[str], more: Iterable[str]) -> list[str]:
    """The earlier strings, and then those of `more` that are new."""
    return list(dict.fromkeys([*earlier, *more]))


def places(strings: Iterable[str], listed: list[str]) -> Tensor:
    """Each string's index into `listed`, or -1."""
    return torch.from_numpy(look_up(numbers_of(listed), strings, -1))


def renumbered(column: Column, values: list[str]) -> Column:
    """The same rows, as indices into `values`, which must have all the column's strings."""
    return Column(values=values, ids=places(column.values, values)[column.ids])


def after(earlier: list[str], column: Column) -> Column:
    """The same rows, numbered so that the earlier strings come first."""
    return renumbered(column, extended(earlier, column.values))


def with_zeros(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """The tensor in the first corner of a larger one, which is otherwise zero."""
    grown = tensor.new_zeros(tuple(shape))
    grown[tuple(map(slice, tensor.shape))] = tensor
    return grown


def with_more_tags(weights: Weights, tag_count: int) -> Weights:
    """The weights, with zeros for the new tags in those of an output layer and of a CRF."""
    grown = dict(weights)
    for name, tensor in weights.items():
        if name.startswith("crf."):
            grown[name] = with_zeros(tensor, [tag_count] * tensor.dim())
        elif name.startswith("output."):
            grown[name] = with_zeros(tensor, [tag_count, *tensor.shape[1:]])
    return grown


def with_more_rows(table: Tensor, height: int) -> Tensor:
    """A table of embeddings whose new rows start as row 0, which stood for their strings while they were unknown."""
    return torch.cat([table, table[:1].expand(height - len(table), -1)])
