"""Sends a chain to the CPU's kernels, a GPU's, the torch path or the scan. Nothing here is differentiable.

A *route* is a backend's name, or `SCAN`. A call `is_traced` if it is part of a graph, in which a GPU's kernels must
not make the host wait.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

from torch import Tensor

from torchhmm.ops.backend import use_fused, use_triton
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.moves import is_sparse
from torchhmm.ops.chain.results import Beliefs, BestPaths, GivenPaths, Posteriors, Sums
from torchhmm.ops.chain.torch_path import filtering, routing, scan
from torchhmm.ops.chain.torch_path.labelled import PathLoss
from torchhmm.ops.kernels.trust import is_trusted

SCAN = "scan"

# One program of a GPU's kernel takes all the moves of a step. The torch path spreads more than this over the whole
# device, and looks for sparsity in them.
_MAX_KERNEL_MOVES = 512 * 512


class _CpuSums(Sums, Protocol):
    def labelled(self, tags: Tensor) -> GivenPaths:
        """The paths of `tags` [B, T] through the same chain."""


class _CpuKernels(NamedTuple):
    best_path: routing.Search
    sparse_best_path: routing.Search
    sums: Callable[[Chain], _CpuSums]
    sparse_sums: Callable[[Chain], _CpuSums]


@cache
def _cpu_kernels() -> _CpuKernels:
    """Imported on first use, since Numba is slow to load. An import statement in each call would cost a microsecond."""
    from torchhmm.ops.chain.cpu import sparse, sums, viterbi

    return _CpuKernels(
        best_path=viterbi.best_path,
        sparse_best_path=sparse.best_path,
        sums=sums.FusedSums,
        sparse_sums=sparse.SparseSums,
    )


def route_for(backend: str, use_scan: bool) -> str:
    """The route that a caller's `backend` and `scan` arguments ask for."""
    if use_scan:
        if backend not in ("auto", "torch"):
            raise ValueError(f"backend must be 'auto' or 'torch' with scan=True, got {backend!r}")
        return SCAN
    if backend not in ("auto", "torch", "fused"):
        raise ValueError(f"backend must be 'auto', 'torch' or 'fused', got {backend!r}")
    return backend


def decode(chain: Chain, route: str, is_traced: bool = False) -> BestPaths:
    if route == SCAN:
        return scan.best_path(chain)
    if use_fused(route, chain.emissions):
        kernels = _cpu_kernels()
        search = kernels.sparse_best_path if is_sparse(chain) else kernels.best_path
        paths, scores, any_lagging = search(chain)
        return routing.redo_lagging(chain, search, paths, scores) if any_lagging else BestPaths(paths, scores)
    if _suits_gpu_kernels(chain, route):
        from torchhmm.ops.chain.gpu import arguments, checks, viterbi

        if is_trusted(checks.VITERBI_CHECK, chain.emissions.device, *arguments.variant_of(chain)):
            return viterbi.best_path(chain, is_traced)
    return routing.decode(chain)


def sums_of(chain: Chain, route: str, tags: Tensor | None = None, *, is_traced: bool = False) -> Sums:
    """A row's value is its log-partition; or with `tags` [B, T], their negative log-probability."""
    if route == SCAN:
        return scan.ScanSums(chain)
    if use_fused(route, chain.emissions):
        kernels = _cpu_kernels()
        sums = kernels.sparse_sums(chain) if is_sparse(chain) else kernels.sums(chain)
        return sums if tags is None else PathLoss(sums, sums.labelled(tags))
    if _suits_gpu_kernels(chain, route):
        from torchhmm.ops.chain.gpu import arguments, checks
        from torchhmm.ops.chain.gpu.sums import GpuSums

        if is_trusted(checks.SUMS_CHECK, chain.emissions.device, *arguments.variant_of(chain)):
            return GpuSums(chain, tags, is_traced)
    return routing.sums_of(chain, tags)


def posteriors(chain: Chain, route: str, *, is_traced: bool = False) -> Posteriors:
    expected = sums_of(chain, route, is_traced=is_traced).expectations(None)
    return Posteriors(
        marginals=expected.emissions, transition_counts=expected.transitions, log_partition=expected.values
    )


def beliefs_of(chain: Chain, route: str, log_prediction: Tensor, *, is_max: bool, as_logs: bool) -> Beliefs:
    """The forward pass alone, from `log_prediction` [B, K], for a chain in float64. Only the CPU has a kernel."""
    if use_fused(route, chain.emissions):
        from torchhmm.ops.chain.cpu.filtering import filter_forward

        return filter_forward(chain, log_prediction, is_max=is_max, as_logs=as_logs)
    return filtering.filter_forward(chain, log_prediction, is_max=is_max, as_logs=as_logs)


def _suits_gpu_kernels(chain: Chain, route: str) -> bool:
    moves = chain.transitions.shape[-2:].numel()
    return use_triton(route, chain.emissions) and chain.emissions.numel() > 0 and moves <= _MAX_KERNEL_MOVES
