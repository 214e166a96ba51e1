"""Embedded re-estimation: each utterance is one left-to-right chain through the states of all its phones.

Statistics [states, 2 + 2 F] are kept apart for every state of the training set, so that they can be tied in any way.
A tying [states] says which Gaussian each state uses. The statistics and a tying together define the present model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchhmm.learning.batching import group_by_length
from torchhmm.nn.emissions.normal.diagonal import density_terms, powers
from torchhmm.ops.numerics import LOG_ZERO, float_for_products
from torchhmm.ops.scatter import add_rows
from torchhmm.speech.alignment import best_states, state_posteriors
from torchhmm.speech.options import STATES
from torchhmm.speech.recordings.corpus import Progress
from torchhmm.speech.training.products import exact_product
from torchhmm.speech.training.reporting import Reporter
from torchhmm.speech.training.statistics import frame_counts, frame_statistics, gaussians_of
from torchhmm.speech.training.training_set import TrainingSet

# A phone may stray this many frames from its labelled times.
_SLACK = 2
# The most scores, of a frame under a state, in one batch.
_CELLS_AT_ONCE = 1 << 23
_MIN_STAYING = 0.05
_MAX_STAYING = 0.99


class _TiedModel(NamedTuple):
    """G Gaussians, on the training device."""

    tying: Tensor
    """[states]"""
    terms: Tensor
    """[G, 3 F]: packed `DensityTerms`."""
    log_staying: Tensor
    """[G]: the log-probability that a state lasts one more frame."""


class _Batch(NamedTuple):
    members: Tensor
    """[B]: the utterances' numbers, on the CPU."""
    spectra: list[Tensor]
    """Each one's frames."""
    scores: Tensor
    """[B, T, N]: each frame under each of its utterance's states."""


def spectral_statistics(training_set: TrainingSet, path: Tensor) -> Tensor:
    """The statistics when each frame belongs wholly to the state that `path` [frames] gives it."""
    return add_rows(path, frame_statistics(training_set.spectra.values), training_set.state_count)


def reestimate(training_set: TrainingSet, statistics: Tensor, tying: Tensor, stage: str, reporter: Reporter) -> Tensor:
    """The new statistics after one pass of Baum-Welch."""
    new_statistics = torch.zeros_like(statistics)
    log_likelihood = 0.0
    for batch in _scored_batches(training_set, _tied_model(statistics, tying), stage, reporter.progress):
        state_counts = training_set.state_counts[batch.members]
        posteriors = state_posteriors(batch.scores, training_set.frame_counts[batch.members], state_counts)
        of_frames = pad_sequence([frame_statistics(spectra) for spectra in batch.spectra], batch_first=True)
        of_states = exact_product(posteriors.marginals.mT, of_frames)
        for utterance, row, count in zip(batch.members.tolist(), of_states, state_counts.tolist(), strict=True):
            new_statistics[training_set.state_spans[utterance]] = row[:count]
        log_likelihood += float(posteriors.log_partition.sum())
    reporter.log(-log_likelihood / training_set.frame_count)
    return new_statistics


def align(training_set: TrainingSet, statistics: Tensor, tying: Tensor, progress: Progress) -> Tensor:
    """[frames] on the CPU: the state of every frame on the likeliest path."""
    path = torch.empty(training_set.frame_count, dtype=torch.int64)
    for batch in _scored_batches(training_set, _tied_model(statistics, tying), "alignment", progress):
        lengths = training_set.frame_counts[batch.members]
        paths = best_states(batch.scores, lengths, training_set.state_counts[batch.members]).paths.cpu()
        for utterance, row, length in zip(batch.members.tolist(), paths, lengths.tolist(), strict=True):
            path[training_set.frame_spans[utterance]] = row[:length] + training_set.state_spans[utterance].start
    return path


def _tied_model(statistics: Tensor, tying: Tensor) -> _TiedModel:
    """The M-step."""
    count = int(tying.max()) + 1
    tying = tying.to(statistics.device)
    pooled = add_rows(tying, statistics, count)
    means, variances = gaussians_of(pooled)
    terms = density_terms(means, variances).packed()
    # Each state is left exactly once, and stays in all its other frames.
    departures = tying.bincount(minlength=count)
    staying = 1 - departures / frame_counts(pooled).clamp(min=1)
    log_staying = staying.clamp(_MIN_STAYING, _MAX_STAYING).log().to(terms.dtype)
    return _TiedModel(tying=tying, terms=terms, log_staying=log_staying)


def _scored_batches(training_set: TrainingSet, model: _TiedModel, stage: str, progress: Progress) -> Iterator[_Batch]:
    lengths = training_set.frame_counts
    state_counts = training_set.state_counts

    def cells_in_a_row(members: Tensor) -> int:
        return int(lengths[members[0]] * state_counts[members].max())

    finished = 0
    for members in group_by_length(lengths, _CELLS_AT_ONCE, cells_in_a_row):
        spectra = [training_set.spectra.values[training_set.frame_spans[member]] for member in members.tolist()]
        scores = model.terms.new_full((len(members), len(spectra[0]), int(state_counts[members].max())), LOG_ZERO)
        for row, utterance, frames in zip(scores, members.tolist(), spectra, strict=True):
            of_utterance = _scores(training_set, model, utterance, frames)
            row[: len(frames), : of_utterance.shape[1]] = of_utterance
        yield _Batch(members=members, spectra=spectra, scores=scores)
        finished += len(members)
        progress(stage, finished, len(lengths))


def _scores(training_set: TrainingSet, model: _TiedModel, utterance: int, frames: Tensor) -> Tensor:
    """[T, N]: the log-density of an utterance's `frames` under each of its states, plus the state's `log_staying`."""
    gaussians = model.tying[training_set.state_spans[utterance]]
    wide = float_for_products(model.terms)
    log_staying = model.log_staying[gaussians].to(wide)
    scores = torch.addmm(log_staying, powers(frames).to(wide), model.terms[gaussians].T.to(wide))
    if training_set.utterances[utterance].labels.ends:
        times = torch.arange(len(frames))[:, None]
        edges = training_set.phone_edges[utterance]
        is_far_from_phone = (times < edges[:-1] - _SLACK) | (times >= edges[1:] + _SLACK)
        scores.masked_fill_(is_far_from_phone.repeat_interleave(STATES, 1).to(scores.device), LOG_ZERO)
    return scores
