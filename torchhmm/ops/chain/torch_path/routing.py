"""The torch path as a whole: the plain recurrence for most rows, and for long ones whatever suits their shape."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, widened
from torchhmm.ops.chain.packing import Packing
from torchhmm.ops.chain.results import BestPaths, SearchResult, Sums
from torchhmm.ops.chain.torch_path import best_path, folded_best_path, scan
from torchhmm.ops.chain.torch_path.folding import FoldedPacking, long_rows
from torchhmm.ops.chain.torch_path.labelled import PathLoss
from torchhmm.ops.chain.torch_path.sums import TorchSums
from torchhmm.ops.numerics import MAX_SWEEPS, PIECE_STEPS

Search = Callable[[Chain], SearchResult]


def sums_of(chain: Chain, tags: Tensor | None) -> Sums:
    sums = TorchSums(chain)
    return sums if tags is None else PathLoss(sums, sums.labelled(tags))


def decode(chain: Chain) -> BestPaths:
    paths, scores, any_lagging = _search(chain)
    return redo_lagging(chain, _search, paths, scores) if any_lagging else BestPaths(paths, scores)


def redo_lagging(chain: Chain, search: Search, paths: Tensor, scores: Tensor) -> BestPaths:
    """The rows that lagged too far for float32 take the result of a search in float64."""
    is_lagging = scores.isnan()
    exact_paths, exact_scores, _ = search(widened(chain))
    return BestPaths(
        paths=exact_paths.where(is_lagging.unsqueeze(1), paths),
        scores=exact_scores.to(scores.dtype).where(is_lagging, scores),
    )


def _search(chain: Chain) -> SearchResult:
    packing = Packing.of(chain)
    is_long = long_rows(chain, packing)
    if is_long is None:
        return best_path.best_path(chain, packing)
    short_paths, short_scores, any_short_lagging = best_path.best_path(chain, packing.only(~is_long))
    long_paths, long_scores, any_long_lagging = _search_long_rows(chain, packing.live & is_long)
    # Each leaves the other's rows empty: -1 throughout, with a score of 0.
    return short_paths.maximum(long_paths), short_scores + long_scores, any_short_lagging or any_long_lagging


def _search_long_rows(chain: Chain, live: np.ndarray) -> SearchResult:
    """Fold the rows. If their pieces do not settle, scan them; and if that would cost too much, go step by step."""
    device = chain.emissions.device
    packing = FoldedPacking(live, device, PIECE_STEPS)
    can_scan = scan.suits(chain, live)
    max_sweeps = MAX_SWEEPS if can_scan else packing.affordable_sweeps
    settled = folded_best_path.best_path(chain, packing, max_sweeps)
    if settled is not None:
        return settled
    if can_scan:
        scanned = scan.best_path_of_rows(chain, live)
        return scanned.paths, scanned.scores, False
    return best_path.best_path(chain, Packing(live, device))
