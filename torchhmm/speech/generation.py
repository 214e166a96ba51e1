"""Cases 2 and 3 of Tokuda and others (2000): a trajectory when the states or the mixture components are hidden."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.mlpg import mlpg
from torchhmm.ops.mlpg.recursive import search_sequence
from torchhmm.ops.mlpg.windows import Rows, Windows
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.speech.alignment import best_states, density_terms, occupancies, powers
from torchhmm.speech.model import Mixtures

# EM stops once it gains less than this for each frame.
_TOLERANCE = 1e-4


class Generated(NamedTuple):
    trajectory: Tensor
    """[T, D]"""
    states: Tensor
    """[T]: the likeliest state of each frame."""
    log_likelihoods: list[float]
    """Of the first trajectory, and after each update."""


class Problem:
    """N left-to-right states over T frames, cut into segments whose ends are known.

    A segment of one state fixes the state sequence, one of a phone's states fixes the phone's duration, and one of
    all the states leaves everything hidden.
    """

    def __init__(self, mixtures: Mixtures, staying: Tensor, durations: Tensor, segments: Tensor) -> None:
        """`staying` [N] are probabilities. `durations` [N], all above 0, and rising `segments` [N] are on the CPU."""
        self._mixtures, device = mixtures, staying.device
        self._staying, self._leaving = staying.log(), float(((1 - staying) / staying).log().sum())
        self._start = torch.repeat_interleave(durations).to(device)
        steps, numbers = len(self._start), torch.arange(len(durations))
        _, owners, self._states = segments.unique_consecutive(return_inverse=True, return_counts=True)
        self._frames = torch.zeros_like(self._states).index_add_(0, owners, durations)
        first_frames, first_states = (own.cumsum(0) - own for own in (self._frames, self._states))
        # Each segment's cells in the [T, N] table.
        times, states = torch.arange(int(self._frames.max()))[:, None], torch.arange(int(self._states.max()))
        self._is_real = ((times < self._frames[:, None, None]) & (states < self._states[:, None, None])).to(device)
        cells = (first_frames[:, None, None] + times) * len(durations) + first_states[:, None, None] + states
        self._cells, self._first_states = cells.to(device) * self._is_real, first_states.to(device)
        # A state can be reached, and can still reach its segment's end, between these frames.
        self._earliest = (first_frames - first_states)[owners] + numbers
        self._latest = self._earliest + (self._frames - self._states)[owners]
        self._rows = Rows.of(Windows.of(None), torch.ones(1, steps, dtype=torch.bool, device=device), "drop")
        self._kept = self._rows.kept[0].repeat_interleave(mixtures.means.shape[2] // 3, 1)
        self._terms = density_terms(mixtures.means, mixtures.variances).flatten(0, 1)

    def case_1(self) -> Generated:
        """For the first durations, with each mixture as one Gaussian."""
        means, variances = self._mixtures.collapsed()
        return Generated(mlpg(means[None, self._start], variances[None, self._start])[0], self._start, [])

    def case_2(self, iterations: int, beam: int) -> Generated:
        """Maximises P(O, Q): the better of a beam search and Case 3, each improved by Viterbi and Case 1 in turn."""
        weights, means, variances = self._mixtures
        times = torch.arange(len(self._start))[:, None]
        normalisers = self._kept.to(means.dtype) @ (2 * torch.pi * variances).log().flatten(0, 1).T / -2
        scores = normalisers.view(len(times), *weights.shape) + weights.log() + self._staying[:, None]
        scores.masked_fill_(((times < self._earliest) | (times > self._latest))[..., None].to(means.device), LOG_ZERO)
        means, variances = (own.flatten(0, 1).unflatten(1, (3, -1)) for own in (means, variances))
        sequence = search_sequence(scores, means, variances, beam)
        starts = self._solve_for(sequence), self.case_3(iterations).trajectory
        return max((self._alternate(start, iterations) for start in starts), key=lambda own: own.log_likelihoods[-1])

    def case_3(self, iterations: int) -> Generated:
        """Maximises P(O) by EM: the paper's equations 18 to 24."""
        _, means, variances = self._mixtures
        trajectory, history = self.case_1().trajectory, list[float]()
        while True:
            joint = self._scores(trajectory)
            of_states = joint.logsumexp(2)
            shares, totals = occupancies(self._segmented(of_states), self._frames, self._states)
            history.append(float(totals.sum()) + self._leaving)
            if len(history) > iterations or _has_settled(history, len(trajectory)):
                return Generated(trajectory, self._best_states(of_states)[0], history)
            dense = torch.zeros_like(of_states).put_(self._cells, shares * self._is_real, accumulate=True)
            weights = joint.sub_(of_states[..., None]).exp_().mul_(dense[..., None]).flatten(1)
            precisions, weighted = (weights @ own.flatten(0, 1) for own in (1 / variances, means / variances))
            trajectory = mlpg((weighted / precisions)[None], 1 / precisions[None])[0]

    def _alternate(self, trajectory: Tensor, iterations: int) -> Generated:
        history: list[float] = []
        while True:
            of_states, components = self._scores(trajectory).max(2)
            states, score = self._best_states(of_states)
            history.append(score + self._leaving)
            if len(history) > iterations or _has_settled(history, len(trajectory)):
                return Generated(trajectory, states, history)
            trajectory = self._solve_for(
                states * self._mixtures.weights.shape[1] + components.gather(1, states[:, None])[:, 0]
            )

    def _solve_for(self, sequence: Tensor) -> Tensor:
        return mlpg(*(own.flatten(0, 1)[None, sequence] for own in self._mixtures[1:]))[0]

    def _scores(self, trajectory: Tensor) -> Tensor:
        """[T, N, M]. The deltas that hang over the ends are left out, as they are in solving."""
        weights, features = self._mixtures.weights, self._rows.apply(trajectory[None])[0].flatten(1)
        constants = (weights.log() + self._staying[:, None]).flatten()
        return torch.addmm(constants, powers(features, self._kept), self._terms.T).view(len(features), *weights.shape)

    def _segmented(self, of_states: Tensor) -> Tensor:
        return of_states.take(self._cells).where(self._is_real, LOG_ZERO)

    def _best_states(self, of_states: Tensor) -> tuple[Tensor, float]:
        paths, scores = best_states(self._segmented(of_states), self._frames, self._states)
        return (paths + self._first_states[:, None])[paths >= 0], float(scores.sum())


def _has_settled(history: list[float], frames: int) -> bool:
    return len(history) > 1 and history[-1] - history[-2] < _TOLERANCE * frames
