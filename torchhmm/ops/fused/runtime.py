"""Compiling kernels, and spreading their rows over threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache

COMPILES: bool = not numba.config.DISABLE_JIT

# Waking a thread costs about a tenth of this, so shorter shares of work stay on the calling thread.
_MIN_NANOSECONDS_PER_THREAD = 400_000


class _OptionalCache(FunctionCache):
    """A full disk or an unreadable cache costs a compilation, not the call."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the machine code on disk where that is possible."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # no folder can be written
        compiled._cache = _OptionalCache(function)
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
    """Call `rows_kernel(first_row, stop_row, *arguments)` over all rows; return each call's result.

    `sizes` [B] is each row's share of the work, and `nanoseconds` a rough estimate of the whole.
    """
    rows = len(sizes)
    threads = int(nanoseconds // _MIN_NANOSECONDS_PER_THREAD)
    if threads < 2 or (threads := min(threads, rows, torch.get_num_threads())) < 2:
        return [rows_kernel(0, rows, *arguments)]
    done = np.cumsum(sizes)
    cuts = np.searchsorted(done - sizes / 2, done[-1] * np.arange(1, threads) / threads).tolist()
    own, *others = pairwise([0, *cuts, rows])
    futures = [_pool().submit(rows_kernel, *share, *arguments) for share in others]
    try:
        first = rows_kernel(*own, *arguments)
    finally:
        wait(futures)
    return [first, *(future.result() for future in futures)]
