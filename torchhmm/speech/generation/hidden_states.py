"""Cases 2 and 3 of Tokuda and others (2000): a trajectory when the states or the mixture components are hidden."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.mlpg import mlpg
from torchhmm.ops.mlpg.search import search_sequence
from torchhmm.ops.mlpg.windows import Rows, Windows
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.speech.alignment import best_states, density_terms, occupancies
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


def case_1(mixtures: Mixtures, durations: Tensor) -> Generated:
    """For [N] durations, with each mixture as one Gaussian."""
    states, (means, variances) = torch.repeat_interleave(durations).to(mixtures.means.device), mixtures.collapsed()
    return Generated(mlpg(means[None, states], variances[None, states])[0], states, [])


class Problem:
    """N left-to-right states over T frames, cut into segments whose ends are known.

    A segment of one state fixes the state sequence, one of a phone's states fixes the phone's duration, and one of
    all the states leaves everything hidden.
    """

    def __init__(self, mixtures: Mixtures, staying: Tensor, durations: Tensor, segments: Tensor) -> None:
        """`staying` [N] are probabilities. `durations` [N], all above 0, and rising `segments` [N] are on the CPU."""
        self._mixtures, device = mixtures, staying.device
        self._staying, self._leaving = staying.log(), float(((1 - staying) / staying).log().sum())
        self._durations, steps, numbers = durations, int(durations.sum()), torch.arange(len(durations))
        _, owners, self._states = segments.unique_consecutive(return_inverse=True, return_counts=True)
        self._frames = torch.zeros_like(self._states).index_add_(0, owners, durations)
        first_frames, first_states = (own.cumsum(0) - own for own in (self._frames, self._states))
        # The work is laid out by segment, padded to F frames and K states.
        times, states = torch.arange(int(self._frames.max())), torch.arange(int(self._states.max()))
        self._times = (first_frames[:, None] + times).clamp(max=steps - 1).to(device)
        self._members = (first_states[:, None] + states).clamp(max=len(durations) - 1).to(device)
        self._is_frame = (times < self._frames[:, None]).to(device)
        self._is_padding = ~self._is_frame[..., None] | (states >= self._states[:, None, None]).to(device)
        # A state can be reached, and can still reach its segment's end, between these frames.
        self._earliest = (first_frames - first_states)[owners] + numbers
        self._latest = self._earliest + (self._frames - self._states)[owners]
        self._rows = Rows.of(Windows.of(None), torch.ones(1, steps, dtype=torch.bool, device=device), "drop")
        self._kept = self._rows.kept[0].repeat_interleave(mixtures.means.shape[2] // 3, 1)
        # The terms that no trajectory changes are added up once.
        terms, size = self._by_segment(density_terms(mixtures.means, mixtures.variances)), self._kept.shape[1]
        priors = self._by_segment(mixtures.weights.log() + self._staying[:, None])[:, None]
        self._constants = torch.baddbmm(priors, self._kept.to(terms.dtype)[self._times], terms[..., :size].mT)
        self._terms = terms[..., size:].mT.contiguous()

    def case_2(self, iterations: int, beam: int) -> Generated:
        """Maximises P(O, Q): the better of a beam search and Case 3, each improved by Viterbi and Case 1 in turn."""
        weights, means, variances = self._mixtures
        times = torch.arange(len(self._kept))[:, None]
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
        natural = self._by_segment(torch.cat([1 / variances, means / variances], 2))
        trajectory, history = case_1(self._mixtures, self._durations).trajectory, list[float]()
        while True:
            joint = self._scores(trajectory)
            peaks = joint.amax(2, keepdim=True)
            sums = joint.sub_(peaks).exp_().sum(2)
            of_states = sums.log().add_(peaks.squeeze(2))
            shares, totals = occupancies(of_states.masked_fill(self._is_padding, LOG_ZERO), self._frames, self._states)
            history.append(float(totals.sum()) + self._leaving)
            if len(history) > iterations or _has_settled(history, len(trajectory)):
                return Generated(trajectory, self._best_states(of_states)[0], history)
            weights = joint.mul_(shares.div_(sums).unsqueeze(2)).flatten(2)
            precisions, weighted = (weights @ natural)[self._is_frame].chunk(2, 1)
            trajectory = mlpg((weighted / precisions)[None], 1 / precisions[None])[0]

    def _alternate(self, trajectory: Tensor, iterations: int) -> Generated:
        history: list[float] = []
        while True:
            of_states, components = self._scores(trajectory).max(2)
            states, score = self._best_states(of_states)
            history.append(score + self._leaving)
            if len(history) > iterations or _has_settled(history, len(trajectory)):
                return Generated(trajectory, states, history)
            places = states - self._members[:, :1].expand_as(self._times)[self._is_frame]
            chosen = components[self._is_frame].gather(1, places[:, None])[:, 0]
            trajectory = self._solve_for(states * self._mixtures.weights.shape[1] + chosen)

    def _solve_for(self, sequence: Tensor) -> Tensor:
        return mlpg(*(own.flatten(0, 1)[None, sequence] for own in self._mixtures[1:]))[0]

    def _by_segment(self, of_components: Tensor) -> Tensor:
        """[N, M, ...] → [segments, M K, ...]. With the states innermost, sums over components run along vectors."""
        return of_components[self._members].transpose(1, 2).flatten(1, 2)

    def _scores(self, trajectory: Tensor) -> Tensor:
        """[segments, F, M, K]. The deltas that hang over the ends are left out, as they are in solving."""
        features = self._rows.apply(trajectory[None])[0].flatten(1)
        powers = torch.cat([features, features.square()], 1)[self._times]
        return torch.baddbmm(self._constants, powers, self._terms).unflatten(2, (-1, self._members.shape[1]))

    def _best_states(self, of_states: Tensor) -> tuple[Tensor, float]:
        paths, scores = best_states(of_states.masked_fill(self._is_padding, LOG_ZERO), self._frames, self._states)
        return (paths + self._members[:, :1])[paths >= 0], float(scores.sum())


def _has_settled(history: list[float], frames: int) -> bool:
    return len(history) > 1 and history[-1] - history[-2] < _TOLERANCE * frames
