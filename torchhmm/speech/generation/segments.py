"""Lays out an utterance as a padded batch of segments: runs of states whose first and last frames are known."""

import torch
from torch import Tensor


class Segments:
    """N states over T frames, cut into S segments, and padded to F frames and K states in each.

    A segment of one state fixes that state's duration, one of a phone's states fixes only the phone's duration, and
    one of all the states leaves everything hidden but the total.
    """

    def __init__(self, durations: Tensor, segment_of_state: Tensor, device: torch.device) -> None:
        """`durations` [N] are all above 0, and `segment_of_state` [N] never falls. Both are on the CPU."""
        _, owners, state_counts = segment_of_state.unique_consecutive(return_inverse=True, return_counts=True)
        frame_counts = torch.zeros_like(state_counts).index_add_(0, owners, durations)
        first_frames = frame_counts.cumsum(0) - frame_counts
        first_states = state_counts.cumsum(0) - state_counts
        frame_places = torch.arange(int(frame_counts.max()))
        state_places = torch.arange(int(state_counts.max()))

        self.frame_counts = frame_counts
        """[S], on the CPU."""
        self.state_counts = state_counts
        """[S], on the CPU."""
        self.frames = (first_frames[:, None] + frame_places).clamp(max=int(durations.sum()) - 1).to(device)
        """[S, F]: the utterance's frame at each place."""
        self.states = (first_states[:, None] + state_places).clamp(max=len(durations) - 1).to(device)
        """[S, K]: the utterance's state at each place."""
        self.is_frame = (frame_places < frame_counts[:, None]).to(device)
        """[S, F]: false in the padding."""
        self.is_padding = ~self.is_frame[..., None] | (state_places >= state_counts[:, None, None]).to(device)
        """[S, F, K]"""
        self._earliest = (first_frames - first_states)[owners] + torch.arange(len(durations))
        self._latest = self._earliest + (frame_counts - state_counts)[owners]

    @property
    def first_states(self) -> Tensor:
        """[S, 1]"""
        return self.states[:, :1]

    def is_out_of_reach(self) -> Tensor:
        """[T, N] on the CPU: whether a frame comes too early for a state to be reached, or too late to be left."""
        frames = torch.arange(int(self.frame_counts.sum()))[:, None]
        return (frames < self._earliest) | (frames > self._latest)
