"""Compiling kernels, and spreading their rows over threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import Context, ContextVar
from functools import cache
from itertools import count
from typing import Any, TypeVar

import numba
import numpy as np
import torch

from torchhmm.ops.kernels.cache import KernelCache

Result = TypeVar("Result")

COMPILES: bool = not numba.config.DISABLE_JIT

# Waking an idle core can take as long as a piece, so work of less than three stays on the calling thread.
_NANOSECONDS_PER_PIECE = 400_000
MIN_SHARED_NANOSECONDS = 3 * _NANOSECONDS_PER_PIECE
_MAX_PIECES_PER_THREAD = 8

# Set for a background job, whose caller keeps one core.
_thread_limit: ContextVar[int] = ContextVar("thread_limit", default=0)


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """A CPU tensor as the contiguous array that a kernel takes."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the machine code on disk where that is possible."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # no folder can be written, or the source cannot be read
        compiled._cache = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. Inlining spares the reference counting of its array arguments."""
    return numba.njit(inline="always", error_model="numpy")(function)


# Kernels release the GIL and run on plain threads. Numba's own pools stall beside torch's, and its
# OpenMP one aborts in a forked DataLoader worker.
@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchhmm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_rows(rows_kernel: Any, sizes: np.ndarray, nanoseconds: float, *arguments: Any) -> list[Any]:
    """Call `rows_kernel(first_row, stop_row, *arguments)` over all rows; return the results in row order.

    `sizes` [B] is each row's share of the work, and `nanoseconds` a rough estimate of the whole.
    """
    rows = len(sizes)
    pieces = int(nanoseconds // _NANOSECONDS_PER_PIECE)
    if (
        nanoseconds < MIN_SHARED_NANOSECONDS
        or (threads := min(pieces, rows, _thread_limit.get() or torch.get_num_threads())) < 2
    ):
        return [rows_kernel(0, rows, *arguments)]
    pieces = min(pieces, rows, _MAX_PIECES_PER_THREAD * threads)
    done = np.cumsum(sizes)
    cuts = [0, *np.searchsorted(done - sizes / 2, done[-1] * np.arange(1, pieces) / pieces).tolist(), rows]
    results: list[Any] = [None] * pieces
    # Threads take pieces as they come free, so one that is slow to wake holds nobody up.
    numbers = count()

    def work() -> None:
        while (piece := next(numbers)) < pieces:
            results[piece] = rows_kernel(cuts[piece], cuts[piece + 1], *arguments)

    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


def one_ahead(jobs: Iterable[Callable[[], Result]]) -> Iterator[Result]:
    """The jobs' results in order. Each runs on another thread while the caller prepares the next."""
    if torch.get_num_threads() < 2:
        yield from (job() for job in jobs)
        return
    running: list[Future[Result]] = []
    for job in jobs:
        context = Context()
        context.run(_thread_limit.set, torch.get_num_threads() - 1)
        running.append(_pool().submit(context.run, job))
        if len(running) > 1:
            yield running.pop(0).result()
    yield from (future.result() for future in running)
