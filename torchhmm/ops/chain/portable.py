"""Viterbi as a loop that ONNX can hold, for any batch size and length. It rounds and breaks ties as the kernels do.

Torch has two exporters. The newer turns a `scan` into ONNX's Scan, and the older a TorchScript loop into ONNX's Loop.
"""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, detached
from torchhmm.ops.chain.results import BestPaths
from torchhmm.ops.numerics import LOG_ZERO, RECENTRE_EVERY
from torchhmm.ops.tracing import is_torchscript_tracing


def best_path(chain: Chain) -> BestPaths:
    if not chain.is_shared or chain.offset is not None:
        raise NotImplementedError("only decoding with [K, K] transitions can be exported to ONNX")
    chain = detached(chain)
    zeros = torch.zeros_like(chain.transitions[0])
    start = zeros if chain.start is None else chain.start
    end = zeros if chain.end is None else chain.end
    live = torch.ones_like(chain.emissions[:, :, 0], dtype=torch.bool) if chain.mask is None else chain.mask
    if chain.lengths is not None:
        live = live & (torch.arange(live.shape[1], device=live.device) < chain.lengths.unsqueeze(1))
    # How many live positions a row has had, up to and with each; 0 at a position that is not live.
    ranks = live.long().cumsum(1) * live.long()
    search = torch.jit.script(_search_by_loop) if is_torchscript_tracing() else _search_by_scan
    paths, scores = search(chain.emissions.transpose(0, 1), ranks.T, chain.transitions, start, end)
    scores = scores.where(live.long().sum(1) > 0, 0.0)
    return BestPaths(paths=paths.T.where(live & (scores > LOG_ZERO).unsqueeze(1), -1), scores=scores)


def _advance(
    best: Tensor, shift: Tensor, emitted: Tensor, ranks: Tensor, transitions: Tensor, start: Tensor,
    recentre_every: int = RECENTRE_EVERY, log_zero: float = LOG_ZERO,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """One position: the prefixes' [B, K] best scores, the [B] total taken off them, and [B, K] their previous states.

    The constants are arguments because TorchScript reads no global numbers.
    """
    ranks = ranks.unsqueeze(1)
    arriving, pointers = (best.unsqueeze(2) + transitions).max(1)
    current = torch.where(ranks == 1, start, arriving) + emitted
    peaks = current.max(1, keepdim=True)[0]
    is_due = (ranks > 0) & (ranks % recentre_every == 0) & (peaks > log_zero)
    peaks = torch.where(is_due, peaks, torch.zeros_like(peaks))
    return torch.where(ranks > 0, current - peaks, best), shift + peaks.squeeze(1), pointers


def _step_back(states: Tensor, pointers: Tensor, ranks: Tensor) -> Tensor:
    """[B]: the path's states before one position, from its `states` at that position."""
    return torch.where(ranks > 0, pointers.gather(1, states.unsqueeze(1)).squeeze(1), states)


def _search_by_loop(
    emissions: Tensor, ranks: Tensor, transitions: Tensor, start: Tensor, end: Tensor
) -> tuple[Tensor, Tensor]:
    """[T, B] paths and [B] scores, from [T, B, K] emissions."""
    steps = emissions.shape[0]
    best = torch.zeros_like(emissions[0])
    shift = torch.zeros_like(best[:, 0])
    pointers_by_step: list[Tensor] = []
    for step in range(steps):
        best, shift, pointers = _advance(best, shift, emissions[step], ranks[step], transitions, start)
        pointers_by_step.append(pointers)
    all_pointers = torch.stack(pointers_by_step)
    scores, states = (best + end).max(1)
    last_to_first: list[Tensor] = []
    for steps_back in range(steps):
        step = steps - 1 - steps_back
        last_to_first.append(states)
        states = _step_back(states, all_pointers[step], ranks[step])
    return torch.stack(last_to_first).flip(0), scores + shift


def _search_by_scan(
    emissions: Tensor, ranks: Tensor, transitions: Tensor, start: Tensor, end: Tensor
) -> tuple[Tensor, Tensor]:
    """The same as `_search_by_loop`."""
    try:
        from torch._higher_order_ops.scan import scan
    except ImportError:
        raise NotImplementedError("this torch has no scan; export with torch.onnx.export(..., dynamo=False)") from None

    def forward(carried: list[Tensor], position: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        best, shift, pointers = _advance(carried[0], carried[1], position[0], position[1], transitions, start)
        return [best, shift], pointers

    def backward(states: Tensor, position: list[Tensor]) -> tuple[Tensor, Tensor]:
        return _step_back(states, position[0], position[1]), states.clone()

    emissions = emissions.contiguous()
    ranks = ranks.contiguous()
    first = [emissions.new_zeros(emissions.shape[1:]), emissions.new_zeros(emissions.shape[1])]
    (best, shift), all_pointers = scan(forward, first, [emissions, ranks])
    scores, last_states = (best + end).max(1)
    _, last_to_first = scan(backward, last_states, [all_pointers.flip(0), ranks.flip(0)])
    return last_to_first.flip(0), scores + shift
