"""Runs a checked semi-Markov chain on the CPU's kernels or the torch path, and differentiates it."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchhmm.ops.backend import use_fused
from torchhmm.ops.numerics import LOG_ZERO, widest_float
from torchhmm.ops.semi_markov import torch_path
from torchhmm.ops.semi_markov.inputs import Expectations, Layout, SemiChain
from torchhmm.ops.semi_markov.recurrence import sum_over_segmentations
from torchhmm.ops.semirings import Log
from torchhmm.ops.tracing import is_tracing, is_transformed, refusal_of_transforms


class BestSegments(NamedTuple):
    """The best way to cut each row into segments and give each a state.

    Attributes:
        paths: [B, T] int64, each position's state; -1 where masked, and throughout a row with no possible path.
        starts: [B, T] bool, true where a segment begins. Neighbouring segments may have the same state.
        scores: [B]; 0 for an empty row, and -inf for an impossible one.
    """

    paths: Tensor
    starts: Tensor
    scores: Tensor


def log_partition_of(chain: SemiChain, backend: str) -> Tensor:
    """[B], differentiable."""
    if is_tracing() or is_transformed() or chain.emissions.numel() == 0:
        return sum_over_segmentations(Log(), chain)
    return _LogPartition.apply(backend, *chain)


def expectations_of(chain: SemiChain, backend: str, weights: Tensor) -> Expectations:
    chain = _widened(chain)
    weights = weights.to(chain.emissions.dtype)
    if use_fused(backend, chain.emissions):
        from torchhmm.ops.semi_markov import cpu

        return cpu.expectations(chain, weights)
    return torch_path.expectations(chain, weights)


def best_segments_of(chain: SemiChain, layout: Layout, backend: str) -> BestSegments:
    # As a decorator, `disable` would import the whole compiler at start-up.
    search = torch.compiler.disable(_best_segments) if torch.compiler.is_compiling() else _best_segments
    return search(chain, layout, backend)


def _best_segments(chain: SemiChain, layout: Layout, backend: str) -> BestSegments:
    if is_transformed():
        raise refusal_of_transforms("semi-Markov decoding")
    dtype = chain.emissions.dtype
    chain = _widened(chain)
    if chain.emissions.numel() == 0:
        return BestSegments(layout.live.long(), layout.live, chain.lengths.to(dtype))
    if use_fused(backend, chain.emissions):
        from torchhmm.ops.semi_markov import cpu

        paths, starts, scores = cpu.best_segmentation(chain)
    else:
        paths, starts, scores = torch_path.best_segmentation(chain)
    scores = scores.masked_fill(_holds_nan(chain), math.nan)
    has_path = (scores > LOG_ZERO).unsqueeze(1)
    return BestSegments(
        paths=layout.restored(paths, padding=-1).where(has_path, -1),
        starts=layout.restored(starts, padding=False) & has_path,
        scores=scores.to(dtype),
    )


def _holds_nan(chain: SemiChain) -> Tensor:
    """[B] bool. The kernel's maxima would pass over a NaN."""
    shared = (chain.transitions, chain.start, chain.end, chain.durations, chain.last_durations)
    holds_nan = torch.cat([scores.flatten() for scores in shared]).isnan().any()
    for scores in (chain.emissions, chain.segments):
        if scores is not None:
            holds_nan = holds_nan | scores.isnan().flatten(1).any(1)
    return holds_nan


def _widened(chain: SemiChain) -> SemiChain:
    """In float64, since a long row's totals grow too large for float32 to tell apart; and without gradients."""
    wide = widest_float(chain.emissions)
    return SemiChain(
        emissions=chain.emissions.detach().to(wide),
        transitions=chain.transitions.detach().to(wide),
        start=chain.start.detach().to(wide),
        end=chain.end.detach().to(wide),
        durations=chain.durations.detach().to(wide),
        last_durations=chain.last_durations.detach().to(wide),
        segments=None if chain.segments is None else chain.segments.detach().to(wide),
        lengths=chain.lengths,
    )


class _Context(Protocol):
    backend: str
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _LogPartition(torch.autograd.Function):
    """Its gradients are expected counts, so autograd need not keep a [B, L, K] tensor for each position."""

    @staticmethod
    def forward(ctx: _Context, backend: str, *fields: Tensor) -> Tensor:
        ctx.backend = backend
        ctx.save_for_backward(*fields)
        chain = _widened(SemiChain(*fields))
        if use_fused(backend, chain.emissions):
            from torchhmm.ops.semi_markov import cpu

            return cpu.log_partition(chain).to(fields[0].dtype)
        return torch_path.log_partition(chain).to(fields[0].dtype)

    @staticmethod
    def backward(ctx: _Context, weights: Tensor) -> tuple[Tensor | None, ...]:
        chain = SemiChain(*ctx.saved_tensors)
        if torch.is_grad_enabled():
            return None, *_differentiable_gradients(chain, weights)
        expected = expectations_of(chain, ctx.backend, weights)
        last_durations = expected.last_durations.sum(0)
        gradients = (
            expected.marginals,
            expected.transitions.sum(0),
            expected.marginals[:, 0].sum(0),
            last_durations.sum(0),
            expected.durations.sum(0),
            last_durations,
            expected.segments,
        )
        return None, *(None if counts is None else counts.to(weights.dtype) for counts in gradients), None


def _differentiable_gradients(chain: SemiChain, weights: Tensor) -> list[Tensor | None]:
    """For second derivatives. Each field gets a view of its own, since two of them may be one tensor."""
    views = [field if field is None else field.view_as(field) for field in chain]
    tracked = [view for view in views if view is not None and view.requires_grad]
    totals = sum_over_segmentations(Log(), SemiChain(*views))  # type: ignore[arg-type]
    gradients = iter(torch.autograd.grad(totals, tracked, weights, create_graph=True, materialize_grads=True))
    return [next(gradients) if view is not None and view.requires_grad else None for view in views]
