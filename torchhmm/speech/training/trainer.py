"""Trains a voice in steps, from phone models to tied states and their forests; and then splits it into mixtures.

A path [frames] gives the state of every frame of the training set. `reestimation` explains statistics and tyings.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.nn.emissions.normal.diagonal import Gaussians
from torchhmm.ops.scatter import add_rows
from torchhmm.speech.durations import durations_for
from torchhmm.speech.model import Mixtures, Stream, VoiceModel, contexts_of
from torchhmm.speech.options import STATES, VoiceOptions
from torchhmm.speech.recordings.corpus import Progress, Utterance
from torchhmm.speech.recordings.labels import PAUSES
from torchhmm.speech.recordings.questions import Question, answer_questions, phone_questions
from torchhmm.speech.training.clustering import grow
from torchhmm.speech.training.mixtures import split_into_mixtures
from torchhmm.speech.training.reestimation import align, reestimate, spectral_statistics
from torchhmm.speech.training.refining import duration_forest, pitch_forest, spectrum_forest
from torchhmm.speech.training.reporting import Log, Reporter
from torchhmm.speech.training.statistics import frame_counts, frame_statistics, gaussians_of, present_counts
from torchhmm.speech.training.training_set import Standardised, TrainingSet, pitch_features
from torchhmm.speech.trees import Trees

_PHONE_PASSES = 2
_UNTIMED_PHONE_PASSES = 8
_TIED_PASSES = 3
# The least data that a leaf may have.
_MIN_FRAMES = 20
_MIN_PHONES = 8
# Little data gets fewer tied states than were asked for: one for this many frames.
_FRAMES_PER_STATE = 80
# This many tied states align as well as more would.
_ALIGNING_STATES = 900
# A model's weights must be positive, even that of a leaf that is never voiced.
_MIN_WEIGHT = 1e-6


class SingleGaussians(NamedTuple):
    """A voice with one Gaussian in each tied state, and what it takes to split those into mixtures."""

    model: VoiceModel
    leaves: Gaussians
    """The model's Gaussians for spectra, but standardised and on the training device."""
    leaf_of_frame: Tensor
    """[frames], on the training device."""
    frames: Tensor
    """[frames, F]: the standardised spectra, less what a forest adds to the means of their leaves."""


class _PhoneModels(NamedTuple):
    phones: list[str]
    """The distinct phones, sorted."""
    tying: Tensor
    statistics: Tensor


class _TiedStates(NamedTuple):
    trees: Trees
    tying: Tensor
    statistics: Tensor


class Trainer:
    """Trains voices on one set of utterances. It keeps nothing from one call to the next."""

    def __init__(self, utterances: list[Utterance], device: torch.device) -> None:
        self._training_set = TrainingSet(utterances, device)

    def train(
        self, questions: list[Question] | None, options: VoiceOptions, progress: Progress, log: Log
    ) -> SingleGaussians:
        """With no `questions`, the trees ask about neighbouring phones."""
        training_set = self._training_set
        reporter = Reporter(progress=progress, log=log)
        phone_models = _train_phone_models(training_set, reporter)
        asked, answers = _ask_about_contexts(training_set, phone_models, questions)
        max_states = _max_states(training_set, phone_models, options)
        tied = _tie_states(training_set, phone_models.statistics, answers, max_states, reporter, refine=options.refine)
        path = align(training_set, tied.statistics, tied.tying, progress)
        pitch, duration = _cluster_pitch_and_durations(training_set, path, answers, progress)
        if options.refine:
            duration = duration._replace(forest=duration_forest(path, answers))
            path = _path_as_generated(training_set, path, duration.densities_for(answers))
            pitch = pitch._replace(forest=pitch_forest(training_set, path, answers))
            tied = tied._replace(statistics=spectral_statistics(training_set, path))
        leaves = gaussians_of(add_rows(tied.tying, tied.statistics, tied.trees.leaf_count))
        leaf_of_state = tied.tying.to(training_set.device)
        leaf_of_frame = tied.tying[path].to(training_set.device)
        spectra = training_set.spectra
        spectrum = Stream(trees=tied.trees, leaves=spectra.restored(Mixtures.of_single(leaves)))
        frames = spectra.values
        if options.refine:
            variances = leaves.variances[leaf_of_state]
            forest = spectrum_forest(training_set, path, answers, variances, options.states, progress)
            spectrum = spectrum._replace(forest=forest)
            predicted = (forest.predict(answers)[path].to(training_set.device) - spectra.centre) / spectra.scale
            frames = frames - predicted + leaves.means[leaf_of_frame]

        model = VoiceModel(
            phones=phone_models.phones,
            questions=asked,
            reads_contexts=questions is not None,
            streams={"spectrum": spectrum, "pitch": pitch, "duration": duration},
            global_variance=_global_variance(training_set, path),
        )
        return SingleGaussians(
            model=model.without_unused_questions(), leaves=leaves, leaf_of_frame=leaf_of_frame, frames=frames
        )

    def with_mixtures(self, start: SingleGaussians, components: int, progress: Progress, log: Log) -> VoiceModel:
        """The model that `train` gave, with each Gaussian for spectra split into a mixture of `components`."""
        spectra = self._training_set.spectra
        reporter = Reporter(progress=progress, log=log)
        mixtures = split_into_mixtures(start.leaves, start.frames, start.leaf_of_frame, components, reporter)
        spectrum = start.model.streams["spectrum"]._replace(leaves=spectra.restored(mixtures))
        return replace(start.model, streams=start.model.streams | {"spectrum": spectrum})


def _train_phone_models(training_set: TrainingSet, reporter: Reporter) -> _PhoneModels:
    """Step 1: five Gaussians for each phone, whatever its context. At first, its states share its frames evenly."""
    phones, phone_numbers = np.unique(training_set.phones, return_inverse=True)
    tying = (torch.from_numpy(phone_numbers)[:, None] * STATES + torch.arange(STATES)).flatten()
    phone_lengths = torch.cat([edges.diff() for edges in training_set.phone_edges])
    state_edges = phone_lengths[:, None] * torch.arange(STATES + 1) // STATES
    even_path = torch.repeat_interleave(state_edges.diff().flatten())
    statistics = spectral_statistics(training_set, even_path)
    is_timed = all(utterance.labels.ends for utterance in training_set.utterances)
    passes = _PHONE_PASSES if is_timed else _UNTIMED_PHONE_PASSES
    for number in range(1, passes + 1):
        statistics = reestimate(training_set, statistics, tying, f"phone models, pass {number} of {passes}", reporter)
    return _PhoneModels(phones=phones.tolist(), tying=tying, statistics=statistics)


def _ask_about_contexts(
    training_set: TrainingSet, phone_models: _PhoneModels, questions: list[Question] | None
) -> tuple[list[Question], ndarray]:
    """Step 2: the questions that the trees may ask, and the [phones, questions] answers for the training set."""
    contexts = []
    for utterance in training_set.utterances:
        contexts += contexts_of(utterance.labels, reads_contexts=questions is not None)
    if not questions:
        pooled = add_rows(phone_models.tying, phone_models.statistics, STATES * len(phone_models.phones))
        middle_states = gaussians_of(pooled).means[STATES // 2 :: STATES]
        questions = phone_questions(phone_models.phones, middle_states.cpu().numpy())
    return questions, answer_questions(questions, contexts)


def _tie_states(
    training_set: TrainingSet,
    statistics: Tensor,
    answers: ndarray,
    max_states: int,
    reporter: Reporter,
    *,
    refine: bool,
) -> _TiedStates:
    """Step 3: ties the states by trees, and re-estimates them. If a forest is to give the means, fewer will do."""
    max_leaves = min(max_states, _ALIGNING_STATES) if refine else max_states
    for number in range(1, _TIED_PASSES + 1):
        # The last trees are grown on the better alignment that the first ones give.
        if number == 1 or (number == _TIED_PASSES and not refine):
            tied = _cluster(statistics, answers, max_leaves, "clustering", reporter.progress)
        stage = f"tied states, pass {number} of {_TIED_PASSES}"
        statistics = reestimate(training_set, statistics, tied.tying, stage, reporter)
    return _TiedStates(trees=tied.trees, tying=tied.tying, statistics=statistics)


def _cluster_pitch_and_durations(
    training_set: TrainingSet, path: Tensor, answers: ndarray, progress: Progress
) -> tuple[Stream, Stream]:
    """Step 5, on the path that step 4 aligned. Pitch gets a tree for each state, and the five durations share one."""
    utterances = training_set.utterances
    device = training_set.device
    is_voiced = torch.cat([utterance.f0 > 0 for utterance in utterances]).to(device)
    contours = torch.cat([pitch_features(utterance.f0) for utterance in utterances])
    pitch = Standardised.of(contours.to(device), is_voiced)
    of_states = add_rows(path, frame_statistics(pitch.values, is_voiced), training_set.state_count)
    pitch_stream = _clustered_stream(pitch, of_states.unflatten(0, (-1, STATES)), answers, _MIN_FRAMES)

    durations = Standardised.of(path.bincount().view(-1, STATES).float().to(device))
    duration_stream = _clustered_stream(durations, frame_statistics(durations.values)[:, None], answers, _MIN_PHONES)
    progress("pitch and durations", 1, 1)
    return pitch_stream, duration_stream


def _path_as_generated(training_set: TrainingSet, path: Tensor, durations: Mixtures) -> Tensor:
    """Step 6, before the forests of pitch and spectra: divides each phone among its states as synthesis will.

    A phone keeps its labelled length, or without times, the length that `path` gives it.
    """
    aligned_lengths = path.bincount().view(-1, STATES).sum(1)
    by_utterance = aligned_lengths.split((training_set.state_counts // STATES).tolist())
    phone_lengths = []
    for utterance, aligned in zip(training_set.utterances, by_utterance, strict=True):
        labels = utterance.labels
        phone_lengths.append(torch.tensor(labels.lengths) if labels.ends else aligned)
    state_lengths = durations_for(durations.means[:, 0], durations.variances[:, 0], torch.cat(phone_lengths))
    return torch.repeat_interleave(state_lengths.flatten())


def _max_states(training_set: TrainingSet, phone_models: _PhoneModels, options: VoiceOptions) -> int:
    """As many tied states as the data can fill, but at least two for each state of the phone models."""
    fillable = max(training_set.frame_count // _FRAMES_PER_STATE, 2 * STATES * len(phone_models.phones))
    return min(options.states, fillable)


def _cluster(statistics: Tensor, answers: ndarray, max_leaves: int, stage: str, progress: Progress) -> _TiedStates:
    """Ties the spectra, by one tree for each of a phone's five states."""
    progress(stage, 0, 1)
    trees = grow(statistics.unflatten(0, (-1, STATES)), answers, _MIN_FRAMES, max_leaves)
    tying = trees.leaves(answers).flatten()
    progress(stage, 1, 1)
    return _TiedStates(trees=trees, tying=tying, statistics=statistics)


def _clustered_stream(features: Standardised, statistics: Tensor, answers: ndarray, min_count: float) -> Stream:
    """From `statistics` [phones, trees, 2 + 2 F]. A leaf's weight is the share of its frames that have the features."""
    trees = grow(statistics, answers, min_count, max_leaves=None)
    pooled = add_rows(trees.leaves(answers).flatten(), statistics.flatten(0, 1), trees.leaf_count)[:, None]
    weights = (present_counts(pooled) / frame_counts(pooled)).clamp(min=_MIN_WEIGHT)
    means, variances = gaussians_of(pooled)
    return Stream(trees=trees, leaves=features.restored(Mixtures(weights, means, variances)))


def _global_variance(training_set: TrainingSet, path: Tensor) -> Tensor:
    """[25]: the mean over utterances of each coefficient's variance outside pauses."""
    is_spoken_phone = torch.tensor([phone not in PAUSES for phone in training_set.phones])
    is_spoken_frame = is_spoken_phone[path // STATES]
    variances = []
    for utterance, frames in zip(training_set.utterances, training_set.frame_spans, strict=True):
        spoken = utterance.mel_cepstra[is_spoken_frame[frames]]
        if len(spoken) > 1:
            variances.append(spoken.var(0))
    if not variances:
        return training_set.utterances[0].mel_cepstra.var(0)
    return torch.stack(variances).mean(0)
