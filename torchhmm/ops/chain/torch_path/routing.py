"""The torch path as a whole: the plain recurrence for most rows, and for long ones whatever suits their shape."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, widened
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import Sums
from torchhmm.ops.chain.torch_path import best_path, folded_best_path, scan
from torchhmm.ops.chain.torch_path.folding import FoldedPacking, long_rows
from torchhmm.ops.chain.torch_path.labelled import PathLoss
from torchhmm.ops.chain.torch_path.sums import TorchSums
from torchhmm.ops.numerics import MAX_SWEEPS, PIECE_STEPS

Search = Callable[[Chain], tuple[Tensor, Tensor, bool]]
"""Gives paths, scores, and whether a path lagged too far for float32. Such a row scores NaN."""


def sums_of(chain: Chain, tags: Tensor | None) -> Sums:
    sums = TorchSums(chain)
    return sums if tags is None else PathLoss(sums, sums.labelled(tags))


def _search(chain: Chain) -> tuple[Tensor, Tensor, bool]:
    packing = Packing.of(chain)
    is_long = long_rows(chain, packing)
    if is_long is None:
        return best_path.best_path(chain, packing)
    short_paths, short_scores, short_lags = best_path.best_path(chain, packing.only(~is_long))
    long_paths, long_scores, long_lags = _search_long_rows(chain, packing.live & is_long)
    # Each leaves the other's rows empty: -1 throughout, with a score of 0.
    return short_paths.maximum(long_paths), short_scores + long_scores, short_lags or long_lags


def _search_long_rows(chain: Chain, live: np.ndarray) -> tuple[Tensor, Tensor, bool]:
    device = chain.emissions.device
    packing = FoldedPacking(live, device, PIECE_STEPS)
    can_scan = scan.suits(chain, live)
    if settled := folded_best_path.best_path(chain, packing, MAX_SWEEPS if can_scan else packing.affordable_sweeps):
        return settled
    if can_scan:
        return *scan.best_path_of_rows(chain, live), False
    return best_path.best_path(chain, Packing(live, device))


def decode(chain: Chain) -> tuple[Tensor, Tensor]:
    """Paths and scores."""
    paths, scores, any_lagging = _search(chain)
    return redo_lagging(chain, _search, paths, scores) if any_lagging else (paths, scores)


def redo_lagging(chain: Chain, search: Search, paths: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that lagged too far for float32 take the result of a search in float64."""
    lagging = scores.isnan()
    exact_paths, exact_scores, _ = search(widened(chain))
    return exact_paths.where(lagging.unsqueeze(1), paths), exact_scores.to(scores.dtype).where(lagging, scores)
