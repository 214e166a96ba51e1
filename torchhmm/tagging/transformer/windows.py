"""Cuts sentences that are too long for an encoder into windows that overlap."""

from typing import NamedTuple

import torch
from torch import Tensor


class Windows(NamedTuple):
    """W windows over the M pieces of sentences that lie one after another. No window spans two sentences."""

    starts: Tensor
    """[W]: each window's first piece."""
    lengths: Tensor
    """[W]"""
    homes: Tensor
    """[M]: the window from which each piece takes its state."""


def cut_into_windows(sentence_lengths: Tensor, size: int) -> Windows:
    """Windows of at most `size` pieces. A sentence that fits is one window.

    In its home, a piece has a quarter of a window or more on each side, as far as its sentence reaches.

    Args:
        sentence_lengths: [B], in pieces, on the CPU.
        size: at least 1.
    """
    margin = size // 4
    stride = size - 2 * margin
    overhangs = (sentence_lengths - size).clamp(min=0)
    window_counts = 1 + (overhangs + stride - 1) // stride
    sentence_starts = sentence_lengths.cumsum(0) - sentence_lengths
    first_windows = window_counts.cumsum(0) - window_counts

    window_sentences = torch.repeat_interleave(window_counts)
    window_offsets = stride * (torch.arange(len(window_sentences)) - first_windows[window_sentences])

    piece_sentences = torch.repeat_interleave(sentence_lengths)
    piece_offsets = torch.arange(len(piece_sentences)) - sentence_starts[piece_sentences]
    central_windows = (piece_offsets - margin).clamp(min=0) // stride
    last_windows = window_counts[piece_sentences] - 1
    return Windows(
        starts=sentence_starts[window_sentences] + window_offsets,
        lengths=(sentence_lengths[window_sentences] - window_offsets).clamp(max=size),
        homes=first_windows[piece_sentences] + central_windows.minimum(last_windows),
    )
