"""Finds the best tree below each node of a forest, in one pass over the edges."""

import numpy as np
from numpy import ndarray
from torch import Tensor, from_numpy

from torchhmm.ops.forest.types import BestEdges, Forest
from torchhmm.ops.kernels.cpu import as_array, kernel


def best_edges(forest: Forest, scores: Tensor, leaves: Tensor) -> BestEdges:
    totals = as_array(leaves).copy()
    best = np.full(len(leaves), -1)
    _try_edges(
        as_array(forest.parents), as_array(forest.lefts), as_array(forest.rights), as_array(scores), totals, best
    )
    return BestEdges(totals=from_numpy(totals), edges=from_numpy(best))


@kernel
def _try_edges(
    parents: ndarray, lefts: ndarray, rights: ndarray, scores: ndarray, totals: ndarray, best: ndarray
) -> None:
    for edge in range(len(parents)):
        children = totals[lefts[edge]]
        if rights[edge] >= 0:
            children += totals[rights[edge]]
        total = children + scores[edge]
        if total > totals[parents[edge]]:
            totals[parents[edge]] = total
            best[parents[edge]] = edge
