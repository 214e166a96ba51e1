"""Hands a chain to the kernels, and raises the errors that they find in it."""

import torch
from torch import Tensor

from torchhmm.ops.chain.inputs import Chain, bad_tag, check_lengths, live_on_host
from torchhmm.ops.transfer import send
from torchhmm.ops.waiting import holds, is_optimistic

WARPS = 8
VARIANTS = tuple((dtype, is_banded) for dtype in (torch.float32, torch.float64) for is_banded in (False, True))


def variant_of(chain: Chain) -> tuple[torch.dtype, bool]:
    """Which of the `VARIANTS`, each compiled separately, the chain needs."""
    return chain.emissions.dtype, chain.offset is not None


def score_arguments(chain: Chain) -> dict[str, Tensor | int]:
    """The scores and their sizes, under the names that every kernel gives them."""
    _, steps, states = chain.emissions.shape
    table = chain.transitions.contiguous()
    is_banded = chain.offset is not None
    return {
        "emissions": chain.emissions.contiguous(),
        "table": table,
        "end": _or_zeros(chain.end, chain),
        "steps": steps,
        "states": states,
        "width": table.shape[-1],
        "offset": chain.offset or 0,
        "table_row_stride": table.stride(0) if table.dim() > 2 else 0,
        "table_step_stride": table.stride(1) if table.dim() == 4 else 0,
        "is_banded": is_banded,
        "state_tile": 128 if is_banded else 32,
        "way_tile": 4 if is_banded else 32,
    }


def forward_arguments(chain: Chain) -> dict[str, Tensor | int]:
    """What a forward pass takes besides: the start scores, lengths and mask."""
    batch, steps, _ = chain.emissions.shape
    device = chain.emissions.device
    lengths = chain.lengths
    if lengths is None:
        lengths = torch.full((batch,), steps, device=device)
    elif lengths.is_cpu:
        check_lengths(lengths.numpy(), steps)
    mask = chain.mask
    if mask is None:
        mask = torch.ones(batch, steps, dtype=torch.bool, device=device)
    return {
        "start": _or_zeros(chain.start, chain),
        "lengths": send(lengths, device).contiguous(),
        "mask": send(mask, device).contiguous(),
    }


def _or_zeros(scores: Tensor | None, chain: Chain) -> Tensor:
    return chain.emissions.new_zeros(chain.emissions.shape[2]) if scores is None else scores.contiguous()


def row_tables(chain: Chain, height: int) -> tuple[Tensor, Tensor]:
    """Two [B, height, K] workspaces: in the scores' own type, and in float64 for the rows that need it."""
    batch, _, states = chain.emissions.shape
    narrow = chain.emissions.new_empty(batch, height, states)
    wide = narrow if narrow.dtype is torch.float64 else torch.empty_like(narrow, dtype=torch.float64)
    return narrow, wide


def report_mistakes(is_sound: Tensor, chain: Chain, tags: Tensor | None, is_traced: bool) -> None:
    """Raise unless `is_sound` [B] says that every row's length and tags were in range.

    A kernel never indexes by one that is not.
    """
    if tags is None and (chain.lengths is None or chain.lengths.is_cpu):
        return  # the host has checked all that there is to check
    must_not_wait = is_traced or (is_sound.is_cuda and torch.cuda.is_current_stream_capturing())
    if must_not_wait and hasattr(torch, "_assert_async"):
        # A CUDA graph cannot hold a wait, so the device raises the error, as it does for torch's own losses.
        torch._assert_async(is_sound.all(), "lengths must lie between 0 and T, and tags between 0 and K - 1")
    elif is_optimistic(is_sound):
        holds(is_sound.all())
    elif not is_sound.cpu().all():
        batch, steps, states = chain.emissions.shape
        live = live_on_host(chain.lengths, chain.mask, batch, steps)  # raises for a length
        assert tags is not None
        raise bad_tag(tags.cpu().numpy(), live, states)
