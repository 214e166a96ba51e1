"""The three cases of Tokuda and others (2000): the likeliest trajectory, with states and components given or hidden."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.emissions.normal.diagonal import density_terms, log_normalisers
from torchhmm.ops.mlpg import mlpg
from torchhmm.ops.mlpg.search import search_sequence
from torchhmm.ops.mlpg.windows import Rows, Windows
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.speech.alignment import best_states, state_posteriors
from torchhmm.speech.generation.band import Band
from torchhmm.speech.generation.segments import Segments
from torchhmm.speech.model import Mixtures
from torchhmm.speech.options import WINDOWS

# EM stops once it gains less than this for each frame.
_TOLERANCE = 1e-4
# With everything hidden, EM first tries only this many states on each side of the first guess.
_REACHES = (12, 36)


class Generated(NamedTuple):
    trajectory: Tensor
    """[T, D]"""
    states: Tensor
    """[T]: the likeliest state of each frame."""
    log_likelihoods: list[float]
    """Of the first trajectory, and after each update."""


def case_1(mixtures: Mixtures, durations: Tensor) -> Generated:
    """The trajectory when the N states have the given `durations` [N]. Each mixture counts as one Gaussian."""
    states = torch.repeat_interleave(durations).to(mixtures.means.device)
    means, variances = mixtures.collapsed()
    trajectory = mlpg(means[None, states], variances[None, states])[0]
    return Generated(trajectory=trajectory, states=states, log_likelihoods=[])


def _arranged(of_components: Tensor, states: Tensor) -> Tensor:
    """[S, M K, ...] from [N, M, ...]. With the states innermost, sums over the M components run along vectors."""
    return of_components[states].transpose(1, 2).flatten(1, 2)


class _Scorer:
    """Scores a trajectory's frames under the components that a layout puts beside them."""

    def __init__(
        self, layout: Segments | Band, mixtures: Mixtures, log_staying: Tensor, rows: Rows, is_scored: Tensor
    ) -> None:
        self._frames = layout.frames
        self._window_rows = rows
        self._components = mixtures.components
        terms = _arranged(density_terms(mixtures.means, mixtures.variances).packed(), layout.states)
        constant_terms, varying_terms = terms.tensor_split([mixtures.means.shape[2]], -1)
        log_priors = _arranged(mixtures.weights.log() + log_staying[:, None], layout.states)
        self._constants = torch.baddbmm(
            log_priors[:, None], is_scored.to(terms.dtype)[layout.frames], constant_terms.mT
        )
        """[S, F, M K]: the part of the scores that no trajectory changes."""
        self._varying_terms = varying_terms.mT.contiguous()
        """[S, 2 features, M K]: what multiplies the features and their squares."""

    def __call__(self, trajectory: Tensor) -> Tensor:
        """[S, F, M, K]: the log-probability of each frame of the trajectory together with each component."""
        features = self._window_rows.apply(trajectory[None])[0].flatten(1)
        with_squares = torch.cat([features, features.square()], 1)[self._frames]
        scores = torch.baddbmm(self._constants, with_squares, self._varying_terms)
        return scores.unflatten(2, (self._components, -1))


class Problem:
    """Cases 2 and 3, for N left-to-right states of M components over T frames. `Segments` explains S, F and K."""

    def __init__(self, mixtures: Mixtures, staying: Tensor, durations: Tensor, segment_of_state: Tensor) -> None:
        """`staying` [N] are probabilities. `durations` [N] are a first guess, and give the segments their lengths."""
        device = staying.device
        self._mixtures = mixtures
        self._durations = durations
        self._segments = Segments(durations, segment_of_state, device)
        # Every frame is scored as if its state stayed. Each state leaves exactly once, and this puts that right.
        self._log_staying = staying.log()
        self._leaving_score = float(((1 - staying) / staying).log().sum())

        every_frame = torch.ones(1, int(durations.sum()), dtype=torch.bool, device=device)
        self._window_rows = Rows.of(Windows.of(None), every_frame, "drop")
        features = mixtures.means.shape[2]
        self._is_scored = self._window_rows.kept[0].repeat_interleave(features // WINDOWS, 1)
        """[T, features]: false for the deltas that hang over the ends, which solving leaves out too."""

    @cached_property
    def _scores(self) -> _Scorer:
        return self._scorer_for(self._segments)

    def _scorer_for(self, layout: Segments | Band) -> _Scorer:
        return _Scorer(layout, self._mixtures, self._log_staying, self._window_rows, self._is_scored)

    def case_2(self, iterations: int, beam: int) -> Generated:
        """Maximises P(O, Q): the better of a beam search and Case 3, each improved by Viterbi and Case 1 in turn."""
        starts = [self._trajectory_for(self._search(beam)), self.case_3(iterations).trajectory]
        candidates = [self._alternate(start, iterations) for start in starts]
        return max(candidates, key=lambda candidate: candidate.log_likelihoods[-1])

    def case_3(self, iterations: int) -> Generated:
        """Maximises P(O) by EM: the paper's equations 18 to 24."""
        is_one_segment = len(self._segments.frames) == 1
        for reach in _REACHES if is_one_segment else ():
            generated = self._climb(iterations, Band(self._durations, reach, self._log_staying.device))
            if generated is not None:
                return generated
        generated = self._climb(iterations, band=None)
        assert generated is not None
        return generated

    def _climb(self, iterations: int, band: Band | None) -> Generated | None:
        """EM within the band, or else over all the states. None if the band proves too narrow."""
        segments = self._segments
        layout = band or segments
        scores = self._scores if band is None else self._scorer_for(band)
        mixtures = self._mixtures
        # Each component's precisions, and its means times those.
        natural_parameters = torch.cat([1 / mixtures.variances, mixtures.means / mixtures.variances], 2)
        natural_parameters = _arranged(natural_parameters, layout.states)
        trajectory = case_1(mixtures, self._durations).trajectory
        history: list[float] = []
        while True:
            # A logsumexp over the components, written out so that the E-step can use its exponentials again.
            joint = scores(trajectory)
            peaks = joint.amax(2, keepdim=True)
            exponentials = joint.sub_(peaks).exp_()
            sums = exponentials.sum(2)
            state_scores = sums.log().add_(peaks.squeeze(2))
            state_scores = (
                band.spread(state_scores) if band else state_scores.masked_fill_(segments.is_padding, LOG_ZERO)
            )
            posteriors = state_posteriors(state_scores, segments.frame_counts, segments.state_counts)
            marginals = band.collect(posteriors.marginals) if band else posteriors.marginals
            if band and band.is_too_narrow(marginals):
                return None
            history.append(float(posteriors.log_partition.sum()) + self._leaving_score)
            if _should_stop(history, iterations, len(trajectory)):
                states, _ = self._best_states(state_scores)
                return Generated(trajectory=trajectory, states=states, log_likelihoods=history)
            shares = exponentials.mul_(marginals.div_(sums).unsqueeze(2)).flatten(2)
            precisions, weighted_means = (shares @ natural_parameters)[layout.is_frame].chunk(2, 1)
            trajectory = mlpg((weighted_means / precisions)[None], 1 / precisions[None])[0]

    def _search(self, beam: int) -> Tensor:
        """[T]: a likely component for each frame, numbered through all N M, by beam search."""
        weights, means, variances = self._mixtures
        normalisers = self._is_scored.to(means.dtype) @ log_normalisers(variances).flatten(0, 1).T / -2
        scores = normalisers.unflatten(1, weights.shape) + weights.log() + self._log_staying[:, None]
        scores.masked_fill_(self._segments.is_out_of_reach()[..., None].to(means.device), LOG_ZERO)
        means_by_window = means.flatten(0, 1).unflatten(1, (WINDOWS, -1))
        variances_by_window = variances.flatten(0, 1).unflatten(1, (WINDOWS, -1))
        return search_sequence(scores, means_by_window, variances_by_window, beam)

    def _alternate(self, trajectory: Tensor, iterations: int) -> Generated:
        """Finds the best states and components for the trajectory, then the best trajectory for those, and so on."""
        segments = self._segments
        history: list[float] = []
        while True:
            state_scores, best_components = self._scores(trajectory).max(2)
            states, score = self._best_states(state_scores.masked_fill_(segments.is_padding, LOG_ZERO))
            history.append(score + self._leaving_score)
            if _should_stop(history, iterations, len(trajectory)):
                return Generated(trajectory=trajectory, states=states, log_likelihoods=history)
            places_in_segment = states - segments.first_states.expand_as(segments.frames)[segments.is_frame]
            components = best_components[segments.is_frame].gather(1, places_in_segment[:, None])[:, 0]
            trajectory = self._trajectory_for(states * self._mixtures.components + components)

    def _trajectory_for(self, components: Tensor) -> Tensor:
        """[T, D], given each frame's component [T], numbered through all N M."""
        means = self._mixtures.means.flatten(0, 1)[None, components]
        variances = self._mixtures.variances.flatten(0, 1)[None, components]
        return mlpg(means, variances)[0]

    def _best_states(self, state_scores: Tensor) -> tuple[Tensor, float]:
        """The utterance's [T] likeliest states and their score, from scores [S, F, K] that are -inf in the padding."""
        segments = self._segments
        paths, scores = best_states(state_scores, segments.frame_counts, segments.state_counts)
        return (paths + segments.first_states)[paths >= 0], float(scores.sum())


def _should_stop(history: list[float], iterations: int, frames: int) -> bool:
    has_settled = len(history) > 1 and history[-1] - history[-2] < _TOLERANCE * frames
    return has_settled or len(history) > iterations
