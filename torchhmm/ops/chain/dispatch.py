"""Sends a chain to the fused kernels, the torch path or the scan. Nothing here is differentiable."""

import math
from typing import Protocol

from torch import Tensor

from torchhmm.ops.backend import fused_module, use_fused
from torchhmm.ops.chain import best_path, scan
from torchhmm.ops.chain.inputs import Chain, widened
from torchhmm.ops.chain.moves import is_sparse
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.chain.sums import TorchSums

SCAN = "scan"


class Sums(Protocol):
    def value(self) -> Tensor:
        """[B]"""

    def expectations(self, weights: Tensor | None) -> Expectations:
        """The gradients of the values summed with `weights` [B]; with none, each row's own."""


def route_for(backend: str, use_scan: bool) -> str:
    """A backend's name, or `SCAN`."""
    if backend not in (("auto", "torch") if use_scan else ("auto", "torch", "fused")):
        choices = "'auto' or 'torch' with scan=True" if use_scan else "'auto', 'torch' or 'fused'"
        raise ValueError(f"backend must be {choices}, got {backend!r}")
    return SCAN if use_scan else backend


def decode(chain: Chain, route: str) -> tuple[Tensor, Tensor]:
    if route == SCAN:
        return scan.best_path(chain)
    search = best_path.best_path
    if use_fused(route, chain.emissions):
        search = fused_module("chain_sparse" if is_sparse(chain) else "chain_viterbi").best_path
    paths, scores, any_lagging = search(chain)
    if not any_lagging:
        return paths, scores
    lagging = scores.isnan()
    exact_paths, exact_scores, _ = search(widened(chain))
    return exact_paths.where(lagging.unsqueeze(1), paths), exact_scores.to(scores.dtype).where(lagging, scores)


def sums_of(chain: Chain, route: str, tags: Tensor | None = None) -> Sums:
    """The value is the log-partition; with `tags` [B, T], their negative log-probability."""
    if route == SCAN:
        return scan.ScanSums(chain)
    if not use_fused(route, chain.emissions):
        sums = TorchSums(chain)
    elif is_sparse(chain):
        sums = fused_module("chain_sparse").SparseSums(chain)
    else:
        sums = fused_module("chain_sums").FusedSums(chain)
    return sums if tags is None else _PathLoss(sums, tags)


class _PathLoss:
    """A path that is impossible has infinite loss and no gradient."""

    def __init__(self, sums: TorchSums, tags: Tensor) -> None:
        self._sums, self._path = sums, sums.labelled(tags)
        self._score = self._path.score()
        self._impossible = self._score.isneginf()

    def value(self) -> Tensor:
        return self._loss(self._sums.value())

    def expectations(self, weights: Tensor | None) -> Expectations:
        assert weights is not None
        weights = weights.masked_fill(self._impossible, 0)
        found = self._sums.expectations(weights)
        self._path.subtract_from(found, weights)
        return Expectations(*found.gradients(), self._loss(found.values))

    def _loss(self, log_partition: Tensor) -> Tensor:
        # Rounding must not push a probability above 1.
        return (log_partition - self._score).relu_().masked_fill_(self._impossible, math.inf)
