"""The time-recursive form (Tokuda, Kobayashi and Imai 1995): a Kalman filter over the latest frames."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.mlpg.checks import check_features, check_values
from torchhmm.ops.mlpg.windows import Edges, Window, Windows, check_edges, live_frames
from torchhmm.ops.numerics import widest_float

_MAX_DELAY = 1000


class Belief(NamedTuple):
    """A Gaussian over the latest S frames, oldest first, in each of D dimensions."""

    means: Tensor
    """[B, D, S]"""
    covariances: Tensor
    """[B, D, S, S]"""

    @classmethod
    def of_zeros(cls, like: Tensor, frames: int) -> "Belief":
        """The certainty that the frames before the first are zero, for `like` [B, D]."""
        return cls(means=like.new_zeros(*like.shape, frames), covariances=like.new_zeros(*like.shape, frames, frames))

    def select(self, rows: Tensor) -> "Belief":
        return Belief(means=self.means[rows], covariances=self.covariances[rows])

    def advanced(self, mean: Tensor, variance: Tensor) -> "Belief":
        """Without the oldest frame and with a new one, of which only the [B, D] static density is known."""
        covariances = pad(self.covariances[..., 1:, 1:], (0, 1, 0, 1))
        covariances[..., -1, -1] = variance
        return Belief(means=torch.cat([self.means[..., 1:], mean[..., None]], 2), covariances=covariances)

    def observed(self, taps: Tensor, mean: Tensor, variance: Tensor) -> tuple["Belief", Tensor]:
        """With one more window, whose `taps` end at the newest frame; and the [B] rise in the least sum of squares."""
        covered = slice(-len(taps), None)
        gains = self.covariances[..., covered] @ taps
        spread = gains[..., covered] @ taps + variance
        surprise = mean - self.means[..., covered] @ taps
        shares = gains / spread[..., None]
        updated = Belief(
            means=self.means + shares * surprise[..., None],
            covariances=self.covariances - shares[..., None] * gains[:, :, None],
        )
        return updated, (surprise.square() / spread).sum(1)


class CompletedWindow(NamedTuple):
    """A dynamic window whose last frame has just arrived."""

    window: int
    lag: int
    """How many frames ago its mean and its variance were given."""
    taps: Tensor


def completed_windows(windows: Windows, frame: int, edges: str, like: Tensor) -> list[CompletedWindow]:
    """The dynamic windows whose last frame is `frame`."""
    completed = []
    for window in range(1, len(windows.taps)):
        first, last = windows.extents[window]
        lag = max(last - windows.left, 0)
        taps = windows.taps[window][first : windows.left + lag + 1]
        starts_inside = frame + 1 >= len(taps)
        if frame >= lag and (edges == "zero" or starts_inside):
            completed.append(CompletedWindow(window=window, lag=lag, taps=like.new_tensor(taps)))
    return completed


class MLPGStream:
    """Generates a trajectory while its means and variances still arrive (Tokuda, Kobayashi and Imai 1995).

    Each frame is what `mlpg` would give if the input ended `delay` frames later. A frame costs O(D · delay²).
    There are no gradients.

    Args:
        delay: how many frames the output lags behind the input, from 0 to 1000.
        windows: each an odd number of centred coefficients, or (frames before, frames after, coefficients).
            The first must be [1]. By default [1], [-0.5, 0, 0.5] and [1, -2, 1].
        edges: "drop" ignores a window that hangs over an end; "zero" reads zeros there.

    Raises:
        ValueError: if `delay` is out of range, or a window is malformed.

    Example:
        >>> import torch, torchhmm
        >>> stream = torchhmm.MLPGStream(delay=2)
        >>> means = torch.tensor([5.0, 0.0, 0.0]).expand(1, 3, 3)
        >>> stream.push(means, torch.ones(3)).tolist()
        [[[5.0]]]
        >>> stream.flush().tolist()
        [[[5.0], [5.0]]]
    """

    _belief: Belief | None
    _recent: deque[tuple[Tensor, Tensor]]
    """The [B, W, D] means and variances of the latest frames, some of whose windows are not yet complete."""
    _frames: int
    """How many frames of this utterance have arrived."""

    def __init__(self, delay: int = 30, *, windows: Sequence[Window] | None = None, edges: Edges = "drop") -> None:
        if type(delay) is not int or not 0 <= delay <= _MAX_DELAY:
            raise ValueError(f"delay must be a whole number of frames from 0 to {_MAX_DELAY}, got {delay!r}")
        self.delay = delay
        self._windows = Windows.of(windows)
        check_edges(edges)
        self._edges = edges
        self._reset()

    @torch.no_grad()
    def push(self, means: Tensor, variances: Tensor) -> Tensor:
        """Takes n more frames, and returns those that are now final: all but the latest `delay`.

        Args:
            means: [B, n, W·D]: all the static features, then those of each other window.
            variances: positive, in the shape of `means` or any that broadcasts to it, such as [W·D].

        Returns:
            [B, at most n, D]

        Raises:
            ValueError: if B or D changes within an utterance, or a variance is not positive and finite.

        Example:
            >>> import torch, torchhmm
            >>> stream = torchhmm.MLPGStream(delay=5)
            >>> [stream.push(torch.zeros(1, 4, 6), torch.ones(6)).shape[1] for _ in range(3)]
            [0, 3, 4]
        """
        size = check_features("means", means, len(self._windows.taps))
        if self._belief is not None and self._belief.means.shape[:2] != (len(means), size):
            raise ValueError(f"the stream has B and D = {list(self._belief.means.shape[:2])}, got {[len(means), size]}")
        if means.numel():
            check_values(means, variances, live_frames(means, None, None), None)
        self._dtype = torch.promote_types(means.dtype, torch.float32)
        wide = widest_float(means)
        variances = variances.expand(means.shape).to(wide).unflatten(2, (-1, size))
        means = means.to(wide).unflatten(2, (-1, size))
        if self._belief is None:
            # A frame must stay until it is final, and while windows that run past the end still need it.
            frames = self.delay + len(self._windows.taps[0])
            self._belief = Belief.of_zeros(means.new_empty(len(means), size), frames)
        final_frames = [self._belief.means[..., :0]]
        for mean, variance in zip(means.unbind(1), variances.unbind(1), strict=True):
            self._belief = self._step(self._belief, mean, variance)
            if self._frames > self.delay:
                final_frames.append(self._belief.means[..., -1 - self.delay, None])
        return torch.cat(final_frames, 2).mT.to(self._dtype)

    def flush(self) -> Tensor:
        """Ends the utterance. The stream can then begin another.

        Returns:
            [B, at most `delay`, D]: the frames that were still held back.

        Raises:
            ValueError: if nothing has been pushed since the last flush.

        Example:
            With a delay that covers the whole utterance, the stream gives what `mlpg` gives.

            >>> import torch, torchhmm
            >>> means = torch.arange(12.0).view(1, 4, 3)
            >>> stream = torchhmm.MLPGStream(delay=10)
            >>> _ = stream.push(means, torch.ones(3))
            >>> torch.allclose(stream.flush(), torchhmm.mlpg(means, torch.ones(3)))
            True
        """
        if self._belief is None:
            raise ValueError("nothing has been pushed")
        belief = self._belief
        held = min(self.delay, self._frames)
        # Windows that hang over the end are completed by frames that are certain to be zero.
        extra_frames = self._windows.right if self._edges == "zero" and self._recent else 0
        for beyond in range(1, extra_frames + 1):
            latest_mean, _ = self._recent[-1]
            zeros = torch.zeros_like(latest_mean)
            belief = self._step(belief, zeros, zeros, beyond)
        self._reset()
        stop = belief.means.shape[2] - extra_frames
        return belief.means[..., stop - held : stop].mT.to(self._dtype)

    def _step(self, belief: Belief, mean: Tensor, variance: Tensor, beyond: int = 0) -> Belief:
        """The belief after one more [B, W, D] frame, which lies `beyond` frames past the end of the utterance."""
        self._recent.append((mean, variance))
        belief = belief.advanced(mean[:, 0], variance[:, 0])
        for completed in completed_windows(self._windows, self._frames, self._edges, mean):
            if completed.lag >= beyond:
                means, variances = self._recent[-1 - completed.lag]
                belief, _ = belief.observed(completed.taps, means[:, completed.window], variances[:, completed.window])
        self._frames += 1
        return belief

    def _reset(self) -> None:
        self._belief = None
        self._recent = deque(maxlen=self._windows.right + 1)
        self._frames = 0
