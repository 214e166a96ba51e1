"""The weights that most favour a tag, for people to read."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Weight(NamedTuple):
    """What a CRF adds to the score of `tag` where `cause` holds."""

    cause: str
    """A feature, such as "suffix2[0]='ed'" with the word's offset in brackets; or the tag before."""
    tag: str
    weight: float


class HeaviestWeights(NamedTuple):
    """Each list has its heaviest weight first."""

    features: list[Weight]
    transitions: list[Weight]


def heaviest_weights(
    name_of: Callable[[int], str], table: Tensor, transitions: Tensor, tags: list[str], count: int
) -> HeaviestWeights:
    """`table` is [features, K], `name_of` names its rows, and `transitions` is [K, K]."""
    return HeaviestWeights(
        features=[Weight(name_of(row), tags[tag], weight) for row, tag, weight in _largest(table, count)],
        transitions=[Weight(tags[row], tags[tag], weight) for row, tag, weight in _largest(transitions, count)],
    )


def _largest(table: Tensor, count: int) -> list[tuple[int, int, float]]:
    """The row, column and value of up to `count` positive cells."""
    values, places = table.flatten().float().topk(min(count, int((table > 0).sum())))
    rows, columns = torch.unravel_index(places, table.shape)
    return list(zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True))
