"""Minimum generation error training (Wu and Wang 2006): a few steps of Adam on the means, through `mlpg`'s gradient."""

import torch
from torch import Tensor
from torch.nn.functional import embedding

from torchhmm.learning.batching import PaddedGroup, pad_group
from torchhmm.learning.epochs import Epoch, start_adam, train, training_mode
from torchhmm.nn.emissions.normal.diagonal import Gaussians
from torchhmm.ops.mlpg import mlpg
from torchhmm.speech.options import COEFFICIENTS
from torchhmm.speech.recordings.corpus import Progress
from torchhmm.speech.training.training_set import TrainingSet

_EPOCHS = 6
_LEARNING_RATE = 0.02
_UTTERANCES_AT_ONCE = 32


def means_with_less_error(
    training_set: TrainingSet, leaves: Gaussians, leaf_of_frame: Tensor, progress: Progress
) -> Tensor:
    """New means for the `leaves`, from which `mlpg` generates spectra that are closer to the recorded ones."""

    def report(epoch: Epoch) -> None:
        progress("generation error", epoch.number, _EPOCHS)

    with training_mode(training_set.device):
        learner = _MeansLearner(training_set, leaves, leaf_of_frame)
        # `mlpg` has no checks that could be postponed.
        train(learner, _EPOCHS, on_epoch=report, postpone_checks=False)
    return learner.means.detach()


class _MeansLearner:
    """Takes one step in each epoch, down the gradient of the whole training set's error."""

    def __init__(self, training_set: TrainingSet, leaves: Gaussians, leaf_of_frame: Tensor) -> None:
        self.device = training_set.device
        # Copies, since autograd cannot keep tensors that were made in inference mode.
        self.means = leaves.means.clone().requires_grad_()
        self._scale = training_set.spectra.scale.clone()
        self._centre = training_set.spectra.centre
        self._spectra = training_set.spectra.values
        self._variances = leaves.variances
        self._leaf_of_frame = leaf_of_frame
        self._optimiser = torch.optim.Adam([self.means], _LEARNING_RATE)
        self.state = {"means": self.means, **start_adam(self._optimiser, self.means)}
        lengths = training_set.frame_counts
        starts = lengths.cumsum(0) - lengths
        batches = torch.arange(len(lengths)).split(_UTTERANCES_AT_ONCE)
        self._groups = [pad_group(starts[members], lengths[members], self.device) for members in batches]

    def run_epoch(self, number: int) -> None:
        self._optimiser.zero_grad()
        for group in self._groups:
            self._error(group).backward()
        self._optimiser.step()

    def _error(self, group: PaddedGroup) -> Tensor:
        """The distance between generated and recorded mel-cepstra, summed over frames. Loudness, c0, is left out."""
        leaves = self._leaf_of_frame[group.positions]
        means = embedding(leaves, self.means) * self._scale + self._centre
        variances = self._variances[leaves] * self._scale.square()
        recorded = self._spectra[group.positions] * self._scale + self._centre
        misses = mlpg(means, variances, group.lengths) - recorded[..., :COEFFICIENTS]
        return misses[group.mask][:, 1:].norm(dim=1).sum()
