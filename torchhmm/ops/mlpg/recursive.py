"""The time-recursive form (Tokuda, Kobayashi and Imai 1995): a Kalman filter over the latest frames."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.mlpg import Edges
from torchhmm.ops.mlpg.checks import check_features, check_values
from torchhmm.ops.mlpg.windows import Rows, Windows, live_frames
from torchhmm.ops.numerics import widest_float


class Belief(NamedTuple):
    """About the latest S frames, oldest first, in each of D dimensions."""

    means: Tensor
    """[B, D, S]"""
    covariances: Tensor
    """[B, D, S, S]"""

    @classmethod
    def of_zeros(cls, like: Tensor, frames: int) -> "Belief":
        return cls(like.new_zeros(*like.shape, frames), like.new_zeros(*like.shape, frames, frames))

    def advanced(self, mean: Tensor, variance: Tensor) -> "Belief":
        """With a new frame, of which only its [B, D] static density is known."""
        covariances = pad(self.covariances[..., 1:, 1:], (0, 1, 0, 1))
        covariances[..., -1, -1] = variance
        return Belief(torch.cat([self.means[..., 1:], mean[..., None]], 2), covariances)

    def observed(self, taps: Tensor, mean: Tensor, variance: Tensor) -> tuple["Belief", Tensor]:
        """With one more window, whose `taps` end at the newest frame; and the [B] rise in the least sum of squares."""
        gains = self.covariances[..., -len(taps) :] @ taps
        spread, surprise = gains[..., -len(taps) :] @ taps + variance, mean - self.means[..., -len(taps) :] @ taps
        shares = gains / spread[..., None]
        updated = Belief(
            self.means + shares * surprise[..., None], self.covariances - shares[..., None] * gains[:, :, None]
        )
        return updated, (surprise.square() / spread).sum(1)


def completed(windows: Windows, frame: int, edges: str, like: Tensor) -> list[tuple[int, int, Tensor]]:
    """The dynamic windows whose last frame is this one: which, how many frames ago they belong, and their taps."""
    found = []
    for window, (first, last) in list(enumerate(windows.extents))[1:]:
        lag = max(last - windows.left, 0)
        taps = windows.taps[window][first : windows.left + lag + 1]
        if frame >= lag and (edges == "zero" or frame + 1 >= len(taps)):
            found.append((window, lag, like.new_tensor(taps)))
    return found


class MLPGStream:
    """Generates as the densities arrive. Each frame is what `mlpg` would give if the input ended `delay` frames later.

    A frame costs O(D · delay²). There are no gradients. Arguments are as for `mlpg`.
    """

    _belief: Belief | None
    _frames: int

    def __init__(self, delay: int = 30, *, windows: Sequence[Any] | None = None, edges: Edges = "drop") -> None:
        if type(delay) is not int or not 0 <= delay <= 1000:
            raise ValueError(f"delay must be a whole number of frames from 0 to 1000, got {delay!r}")
        self.delay, self._windows, self._edges = delay, Windows.of(windows), edges
        Rows.of(self._windows, torch.ones(1, 1, dtype=torch.bool), edges)
        self._reset()

    @torch.no_grad()
    def push(self, means: Tensor, variances: Tensor) -> Tensor:
        """Takes [B, n, W D] more frames, and returns the [B, at most n, D] that are now final."""
        size = check_features("means", means, len(self._windows.taps))
        if self._belief is not None and self._belief.means.shape[:2] != (len(means), size):
            raise ValueError(f"the stream has B and D = {list(self._belief.means.shape[:2])}, got {[len(means), size]}")
        if means.numel():
            check_values(means, variances, live_frames(means, None, None), None)
        self._dtype = torch.promote_types(means.dtype, torch.float32)
        wide = [own.expand(means.shape).to(widest_float(means)).unflatten(2, (-1, size)) for own in (means, variances)]
        if self._belief is None:
            # A frame must stay until it is final, and while windows that run past the end still need it.
            self._belief = Belief.of_zeros(wide[0].new_empty(len(means), size), self.delay + len(self._windows.taps[0]))
        final = [self._belief.means[..., :0]]
        for mean, variance in zip(*(own.unbind(1) for own in wide), strict=True):
            belief = self._step(self._belief, mean, variance)
            final += [belief.means[..., -1 - self.delay, None]] * (self._frames > self.delay)
        return torch.cat(final, 2).mT.to(self._dtype)

    def flush(self) -> Tensor:
        """The frames that are still held back. The stream can then begin another utterance."""
        if self._belief is None:
            raise ValueError("nothing has been pushed")
        belief, held, beyond = self._belief, min(self.delay, self._frames), 0
        for _ in range(self._windows.right if self._edges == "zero" and self._recent else 0):
            nothing, beyond = torch.zeros_like(self._recent[-1][0]), beyond + 1
            belief = self._step(belief, nothing, nothing, beyond)
        self._reset()
        stop = belief.means.shape[2] - beyond
        return belief.means[..., stop - held : stop].mT.to(self._dtype)

    def _step(self, belief: Belief, mean: Tensor, variance: Tensor, beyond: int = 0) -> Belief:
        self._recent.append((mean, variance))
        belief = belief.advanced(mean[:, 0], variance[:, 0])
        for window, lag, taps in completed(self._windows, self._frames, self._edges, mean):
            if lag >= beyond:
                belief, _ = belief.observed(taps, *(own[:, window] for own in self._recent[-1 - lag]))
        self._belief, self._frames = belief, self._frames + 1
        return belief

    def _reset(self) -> None:
        self._belief = None
        self._recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=self._windows.right + 1)
        self._frames = 0
