"""Fits the forests that give a refined voice its means: of durations, of pitch with its voicing, and of spectra."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.scatter import add_rows
from torchhmm.speech.forests import Forest, leaves_by_place
from torchhmm.speech.model import LAYOUTS
from torchhmm.speech.options import COEFFICIENTS, STATES
from torchhmm.speech.recordings.corpus import Progress
from torchhmm.speech.training.generation_error import means_with_less_error
from torchhmm.speech.training.random_trees import Targets, grow_forest
from torchhmm.speech.training.statistics import MIN_COUNT
from torchhmm.speech.training.training_set import Standardised, TrainingSet, pitch_features
from torchhmm.speech.trees import Trees

# How many trees are averaged. With the leaves below, and 3000 for spectra, a voice's file is under 5 MB.
_FOREST_SIZE = 12
_DURATION_LEAVES = 1500
_PITCH_LEAVES = 2000
# The least data that a leaf may have.
_MIN_DURATION_PHONES = 6
_MIN_PITCH_FRAMES = 20
_MIN_SPECTRUM_FRAMES = 10
# A question is about a long stretch of speech if its answers for phones this far apart correlate this much.
_DISTANT_PHONES = 3
_LASTING_CORRELATION = 0.1
# With fewer phones than this, chance alone would give such correlations.
_MIN_PHONES_TO_CORRELATE = 2000


class _Grown(NamedTuple):
    trees: Trees
    leaves: Tensor
    """[phones × R, forest size]: those of each place in the training set."""
    means: Tensor
    """[leaves, F]"""


def duration_forest(path: Tensor, answers: ndarray) -> Forest:
    """Predicts the frames of a phone's five states, as the aligned `path` has them."""
    durations = path.bincount().view(-1, STATES).float()
    totals = _totals(durations, torch.arange(len(durations)), len(durations))[:, None]
    grown = _grow(totals, torch.ones(STATES), answers, _MIN_DURATION_PHONES, _DURATION_LEAVES)
    return Forest.rounded(grown.trees, 1, grown.means, LAYOUTS["duration"].code_type)


def pitch_forest(training_set: TrainingSet, path: Tensor, answers: ndarray) -> Forest:
    """Predicts log F0 with its deltas, and last the share of a state's frames that are voiced."""
    utterances = training_set.utterances
    contours = torch.cat([pitch_features(utterance.f0) for utterance in utterances])
    is_voiced = torch.cat([utterance.f0 > 0 for utterance in utterances])
    pitch = Standardised.of(torch.cat([contours, is_voiced[:, None].float()], 1))
    totals = _totals(pitch.values, path, training_set.state_count).unflatten(0, (-1, STATES))
    grown = _grow(totals, torch.ones_like(pitch.scale), answers, _MIN_PITCH_FRAMES, _PITCH_LEAVES)
    return Forest.rounded(grown.trees, STATES, grown.means * pitch.scale + pitch.centre, LAYOUTS["pitch"].code_type)


def spectrum_forest(
    training_set: TrainingSet, path: Tensor, answers: ndarray, variances: Tensor, max_leaves: int, progress: Progress
) -> Forest:
    """Predicts mel-cepstra with their deltas, tuned for generation with the states' standardised `variances`."""
    spectra = training_set.spectra
    scale = spectra.scale.cpu()
    totals = _totals(spectra.values.cpu(), path, training_set.state_count).unflatten(0, (-1, STATES))
    # Halfway between counting each coefficient alike and counting it by its share of the distortion.
    weights = scale[: 2 * COEFFICIENTS].sqrt()
    progress("forest of spectra", 0, 1)
    grown = _grow(totals, weights, answers & _is_local(answers), _MIN_SPECTRUM_FRAMES, max_leaves)
    progress("forest of spectra", 1, 1)
    means = means_with_less_error(training_set, grown.means, grown.leaves, variances, path, progress)
    return Forest.rounded(grown.trees, STATES, means * scale + spectra.centre.cpu(), LAYOUTS["spectrum"].code_type)


def _is_local(answers: ndarray) -> ndarray:
    """[questions] bool: false for those about a whole word or phrase, by which trees would learn single recordings."""
    if len(answers) < _MIN_PHONES_TO_CORRELATE:
        return np.ones(answers.shape[1], bool)
    share = answers.mean(0)
    covariance = (answers[_DISTANT_PHONES:] & answers[:-_DISTANT_PHONES]).mean(0) - share**2
    return covariance < _LASTING_CORRELATION * share * (1 - share)


def _totals(features: Tensor, rows: Tensor, row_count: int) -> Tensor:
    """[rows, 1 + F]: the count and the sum of the `features` [n, F] that each row has."""
    return add_rows(rows, torch.cat([torch.ones_like(features[:, :1]), features], 1), row_count)


def _grow(totals: Tensor, weights: Tensor, answers: ndarray, min_count: int, max_leaves: int) -> _Grown:
    """From `totals` [phones, R, 1 + F]. Splits are judged by the first features, one for each of the `weights`."""
    targets = Targets(counts=totals[..., 0].numpy(), sums=(totals[..., 1 : 1 + len(weights)] * weights).numpy())
    trees = grow_forest(targets, answers, size=_FOREST_SIZE, min_count=min_count, max_leaves=_FOREST_SIZE * max_leaves)
    leaves = leaves_by_place(trees, totals.shape[1], answers)
    pooled = totals.new_zeros(trees.leaf_count, totals.shape[2])
    for of_one_tree in leaves.T:
        pooled.index_add_(0, of_one_tree, totals.flatten(0, 1))
    return _Grown(trees=trees, leaves=leaves, means=pooled[:, 1:] / pooled[:, :1].clamp(min=MIN_COUNT))
