"""Narrows a long segment to the states near a first guess, since the rest have no posterior to speak of."""

import torch
from torch import Tensor

from torchhmm.ops.numerics import LOG_ZERO

_FRAMES_PER_TILE = 32
# A posterior above this, at the band's edge, shows that the band is too narrow.
_NEGLIGIBLE = 1e-20


class Band:
    """T frames cut into S tiles of F, each with K of the N states. Its layout stands in for that of one segment."""

    def __init__(self, durations: Tensor, reach: int, device: torch.device) -> None:
        """A tile has the states that `durations` [N] put in it, and at least `reach` more on each side."""
        guessed_states = torch.repeat_interleave(durations)
        self._frame_count = len(guessed_states)
        self._state_count = len(durations)
        places = torch.arange(0, self._frame_count, _FRAMES_PER_TILE)[:, None] + torch.arange(_FRAMES_PER_TILE)
        frames = places.clamp(max=self._frame_count - 1)
        firsts = guessed_states[frames[:, 0]]
        lasts = guessed_states[frames[:, -1]]
        width = min(int((lasts - firsts).max()) + 1 + 2 * reach, self._state_count)
        lowest = ((firsts + lasts + 1 - width) // 2).clamp(0, self._state_count - width)

        self.frames = frames.to(device)
        """[S, F]"""
        self.states = (lowest[:, None] + torch.arange(width)).to(device)
        """[S, K]"""
        self.is_frame = (places < self._frame_count).to(device)
        """[S, F]: false in the padding."""
        self._frame_states = self.states.repeat_interleave(_FRAMES_PER_TILE, 0)[: self._frame_count]

    def spread(self, scores: Tensor) -> Tensor:
        """[1, T, N] from [S, F, K], with -inf outside the band."""
        whole = scores.new_full((self._frame_count, self._state_count), LOG_ZERO)
        return whole.scatter_(1, self._frame_states, scores.flatten(0, 1)[: self._frame_count])[None]

    def collect(self, marginals: Tensor) -> Tensor:
        """[S, F, K] from [1, T, N]."""
        return marginals[0][self.frames[:, :, None], self.states[:, None]]

    def is_too_narrow(self, marginals: Tensor) -> bool:
        """Whether `marginals` [S, F, K] reach an edge that has states beyond it."""
        at_lowest = marginals[:, :, 0] * (self.states[:, :1] > 0)
        at_highest = marginals[:, :, -1] * (self.states[:, -1:] < self._state_count - 1)
        return bool(torch.maximum(at_lowest, at_highest).max() > _NEGLIGIBLE)
