"""Compiles the CPU's kernels with Numba, and spreads the rows of a batch over threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import Context, ContextVar
from functools import cache, partial
from itertools import count
from typing import TypeVar

import numba
import numpy as np
import torch

from torchhmm.ops.kernels import arrays, vectors  # noqa: F401 (no kernel can run without these)

# These two use private parts of Numba. Without them, kernels take longer to compile, and do so in each process.
try:
    from torchhmm.ops.kernels.compiler import KernelCompiler, Stage, VectorKernelCompiler
except (ImportError, AttributeError):
    KernelCompiler = Stage = VectorKernelCompiler = None  # type: ignore[assignment, misc]
try:
    from torchhmm.ops.kernels.cache import KernelCache
except (ImportError, AttributeError):
    KernelCache = None  # type: ignore[assignment, misc]

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., object])

COMPILES: bool = not numba.config.DISABLE_JIT

# Threads take their work in pieces of this size. Waking an idle core can take as long as a piece, so work of less
# than three pieces stays on the calling thread.
_NANOSECONDS_PER_PIECE = 400_000
MIN_SHARED_NANOSECONDS = 3 * _NANOSECONDS_PER_PIECE
_MAX_PIECES_PER_THREAD = 8

# Set for a background job, whose caller keeps one core.
_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """A CPU tensor as the contiguous array that a kernel takes."""
    detached = tensor.detach() if tensor.requires_grad else tensor
    return detached.contiguous().numpy()


def kernel(function: Function) -> Function:
    """Compile on first call, and keep the machine code on disk where that is possible."""
    return _compiled_by(KernelCompiler, function)


def vector_kernel(function: Function) -> Function:
    """A kernel that spells its vectors out. It compiles sooner, since LLVM need not unroll or vectorise its loops."""
    return _compiled_by(VectorKernelCompiler, function)


def _compiled_by(compiler: type | None, function: Function) -> Function:
    options = {} if compiler is None else {"pipeline_class": compiler}
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if KernelCache is not None:
        # No folder can be written, the source cannot be read, or Numba's cache has changed.
        with suppress(RuntimeError, OSError, AttributeError):
            compiled._cache = KernelCache(function)
    return compiled


def stage(function: Function) -> Function:
    """Mark a part of a kernel that only borrows its arrays, and so cannot make or return one.

    Numba counts no references in it, and compiles it once for all its callers. LLVM then inlines it.
    """
    return subroutine(function) if Stage is None else Stage(function, is_inlined=True)


def subroutine(function: Function) -> Function:
    """A stage that is too long to be worth inlining in several places."""
    return numba.njit(error_model="numpy")(function) if Stage is None else Stage(function, is_inlined=False)


def inline(function: Function) -> Function:
    """Mark a step of a kernel that makes or returns arrays. Numba copies it into each caller."""
    return numba.njit(inline="always", error_model="numpy")(function)


# Kernels release the GIL and run on plain threads. Numba's own pools stall beside torch's, and its
# OpenMP one aborts in a forked DataLoader worker.
@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchhmm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _submit(job: Callable[[], Result]) -> Future[Result]:
    """Once the main thread has ended, Python lets a pool take no more work. The job then runs on this thread."""
    try:
        return _pool().submit(job)
    except RuntimeError:
        finished: Future[Result] = Future()
        finished.set_result(job())
        return finished


def run_rows(
    rows_kernel: Callable[..., Result], sizes: np.ndarray, nanoseconds: float, *arguments: object
) -> list[Result]:
    """Call `rows_kernel(first_row, stop_row, *arguments)` over all rows; return the results in row order.

    `sizes` [B] is each row's share of the work, and `nanoseconds` a rough estimate of the whole.
    """
    rows = len(sizes)
    if nanoseconds < MIN_SHARED_NANOSECONDS:
        return [rows_kernel(0, rows, *arguments)]
    pieces = min(int(nanoseconds // _NANOSECONDS_PER_PIECE), rows)
    threads = min(pieces, _available_threads())
    if threads < 2:
        return [rows_kernel(0, rows, *arguments)]
    pieces = min(pieces, _MAX_PIECES_PER_THREAD * threads)
    cuts = _even_cuts(sizes, pieces)
    return _run_pieces(lambda piece: rows_kernel(cuts[piece], cuts[piece + 1], *arguments), pieces, threads)


def _available_threads() -> int:
    limit = _thread_limit.get()
    return torch.get_num_threads() if limit is None else limit


def _even_cuts(sizes: np.ndarray, pieces: int) -> list[int]:
    """The first row of each piece, and then the number of rows. The pieces have about the same total size."""
    ends = np.cumsum(sizes)
    middles = ends - sizes / 2
    boundaries = ends[-1] * np.arange(1, pieces) / pieces
    return [0, *np.searchsorted(middles, boundaries).tolist(), len(sizes)]


def _run_pieces(run_piece: Callable[[int], Result], pieces: int, threads: int) -> list[Result]:
    """Each thread takes the next piece as it comes free, so one that is slow to wake holds nobody up."""
    results: dict[int, Result] = {}
    piece_numbers = count()

    def work() -> None:
        while (piece := next(piece_numbers)) < pieces:
            results[piece] = run_piece(piece)

    helpers = [_submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[piece] for piece in range(pieces)]


def one_ahead(jobs: Iterable[Callable[[], Result]]) -> Iterator[Result]:
    """The jobs' results in order. Each runs on another thread while the caller prepares the next."""
    if torch.get_num_threads() < 2:
        yield from (job() for job in jobs)
        return
    running: list[Future[Result]] = []
    for job in jobs:
        context = Context()
        context.run(_thread_limit.set, max(torch.get_num_threads() - 1, 1))
        running.append(_submit(partial(context.run, job)))
        if len(running) > 1:
            yield running.pop(0).result()
    yield from (future.result() for future in running)
