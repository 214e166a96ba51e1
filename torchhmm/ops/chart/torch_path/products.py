"""The matrix products of the rescaled inside and outside passes. Each works on m spans at once."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.ops.chart.torch_path.cells import BOTH_WIDE, Pairs
from torchhmm.ops.chart.types import on_device
from torchhmm.ops.numerics import float_for_products

# A dense product is worth this many times the terms of a sparse one.
_DENSE_ADVANTAGE = 8


class SparseMatrix(NamedTuple):
    """In compressed rows. Unlike a scatter on a GPU, its products add their terms in a fixed order."""

    columns: Tensor
    first_of_row: Tensor
    values: Tensor | None
    """None if all are 1."""

    @classmethod
    def of(cls, rows: ndarray, columns: ndarray, values: Tensor | None, height: int, like: Tensor) -> "SparseMatrix":
        order = rows.argsort(kind="stable")
        return cls(
            columns=on_device(columns[order], like),
            first_of_row=on_device(rows[order].searchsorted(np.arange(height)), like),
            values=None if values is None else values.index_select(0, on_device(order, like)),
        )

    def times(self, table: Tensor) -> Tensor:
        """[height, ...], from [width, ...]."""
        flat = table.flatten(1)
        product = embedding_bag(self.columns, flat, self.first_of_row, mode="sum", per_sample_weights=self.values)
        return product.view(-1, *table.shape[1:])


class SparsePairs:
    """Multiplies only the children that some rule puts together. `lefts` and `rights` are [symbols, splits, m]."""

    def __init__(self, pairs: Pairs, like: Tensor) -> None:
        self.pairs = pairs
        numbers = np.arange(pairs.size)
        self._to_left = SparseMatrix.of(pairs.left.host_places, numbers, None, len(pairs.left.symbols), like)
        self._to_right = SparseMatrix.of(pairs.right.host_places, numbers, None, len(pairs.right.symbols), like)

    def sums(self, lefts: Tensor, rights: Tensor) -> Tensor:
        """[pairs, m]: the products of each pair's children, summed over the split points."""
        products = lefts.index_select(0, self.pairs.left.places).mul_(rights.index_select(0, self.pairs.right.places))
        return products[:, 0] if products.shape[1] == 1 else products.sum(1)

    def hand_down(self, above: Tensor, lefts: Tensor, rights: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients by `lefts` and by `rights`, from that by the sums, `above` [pairs, m]."""
        above = above[:, None]
        to_left = self._to_left.times(rights.index_select(0, self.pairs.right.places).mul_(above))
        to_right = self._to_right.times(lefts.index_select(0, self.pairs.left.places).mul_(above))
        return to_left, to_right


class DensePairs:
    """The same, by multiplying each span's matrix of left children with its matrix of right children."""

    def __init__(self, pairs: Pairs, like: Tensor) -> None:
        self.pairs = pairs
        self._places = on_device(pairs.left.host_places * len(pairs.right.symbols) + pairs.right.host_places, like)

    def sums(self, lefts: Tensor, rights: Tensor) -> Tensor:
        products = torch.bmm(_by_span(lefts), _by_span(rights).mT)
        return products.flatten(1).index_select(1, self._places).T

    def hand_down(self, above: Tensor, lefts: Tensor, rights: Tensor) -> tuple[Tensor, Tensor]:
        matrices = above.new_zeros(above.shape[1], len(lefts), len(rights))
        matrices.flatten(1).index_copy_(1, self._places, above.T)
        to_left = torch.bmm(matrices, _by_span(rights))
        to_right = torch.bmm(matrices.mT, _by_span(lefts))
        return to_left.permute(1, 2, 0), to_right.permute(1, 2, 0)


def products_for(pairs: Pairs, like: Tensor) -> SparsePairs | DensePairs:
    is_dense = len(pairs.left.symbols) * len(pairs.right.symbols) <= _DENSE_ADVANTAGE * pairs.size
    keeps_digits = float_for_products(like) == like.dtype
    return (
        DensePairs(pairs, like) if pairs.kind == BOTH_WIDE and is_dense and keeps_digits else SparsePairs(pairs, like)
    )


def _by_span(children: Tensor) -> Tensor:
    """[m, symbols, splits]"""
    return children.permute(2, 0, 1).contiguous()
