"""Joins each frame to those before it, for an emission model that reads them."""

import torch
from torch import Tensor

from torchhmm.ops.numerics import widest_float


def windows_of(observations: Tensor, live: Tensor, order: int, history: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """[N, order + 1, D] for the live frames of [B, T, D], oldest first; and each row's latest [B, order, D] frames.

    `history` has the frames that came before each row. Without it, those are NaN.
    """
    batch, _, size = observations.shape
    if not observations.is_floating_point():
        observations = observations.to(widest_float(observations))
    if history is None:
        history = observations.new_full((batch, order, size), torch.nan)
    is_kept = torch.cat([live.new_ones(batch, order), live], 1)
    frames = torch.cat([history, observations], 1)[is_kept]
    places = is_kept.flatten().cumsum(0).view_as(is_kept) - 1
    offsets = torch.arange(-order, 1, device=live.device)
    return frames[places[:, order:][live].unsqueeze(1) + offsets], frames[places[:, -1:] + offsets[1:]]
