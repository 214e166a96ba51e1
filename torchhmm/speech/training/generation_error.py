"""Minimum generation error training (Wu and Wang 2006): a few steps of Adam on the means, through `mlpg`'s gradient."""

import torch
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag

from torchhmm.learning.batching import PaddedGroup, pad_group
from torchhmm.learning.epochs import Epoch, start_adam, train, training_mode
from torchhmm.ops.mlpg import mlpg
from torchhmm.speech.options import COEFFICIENTS
from torchhmm.speech.recordings.corpus import Progress
from torchhmm.speech.training.training_set import TrainingSet

_EPOCHS = 10
_LEARNING_RATE = 0.02
_UTTERANCES_AT_ONCE = 32


def means_with_less_error(
    training_set: TrainingSet, means: Tensor, leaves: Tensor, variances: Tensor, path: Tensor, progress: Progress
) -> Tensor:
    """New means for a forest's leaves, from which `mlpg` generates spectra that are closer to the recorded ones.

    Args:
        training_set: the recordings.
        means: [leaves, F], standardised. The result is like them, on the CPU.
        leaves: [states, n]: those whose means are averaged for each state.
        variances: [states, F], standardised, on the training device.
        path: [frames]: the state of each.
        progress: told of each epoch.
    """

    def report(epoch: Epoch) -> None:
        progress("generation error", epoch.number, _EPOCHS)

    with training_mode(training_set.device):
        learner = _MeansLearner(training_set, means, leaves, variances, path)
        # `mlpg` has no checks that could be postponed.
        train(learner, _EPOCHS, on_epoch=report, postpone_checks=False)
    return learner.means.detach().cpu()


class _MeansLearner:
    """Takes one step in each epoch, down the gradient of the whole training set's error."""

    def __init__(
        self, training_set: TrainingSet, means: Tensor, leaves: Tensor, variances: Tensor, path: Tensor
    ) -> None:
        self.device = training_set.device
        # Copies, since autograd cannot keep tensors that were made in inference mode.
        self.means = means.to(self.device, copy=True).requires_grad_()
        self._leaves = leaves.contiguous().to(self.device, copy=True)
        self._scale = training_set.spectra.scale.clone()
        self._centre = training_set.spectra.centre
        self._spectra = training_set.spectra.values
        self._variances = variances
        self._path = path.to(self.device)
        self._optimiser = torch.optim.Adam([self.means], _LEARNING_RATE)
        self.state = {"means": self.means, **start_adam(self._optimiser, self.means)}
        lengths = training_set.frame_counts
        starts = lengths.cumsum(0) - lengths
        batches = torch.arange(len(lengths)).split(_UTTERANCES_AT_ONCE)
        self._groups = [pad_group(starts[members], lengths[members], self.device) for members in batches]

    def run_epoch(self, number: int) -> None:
        self._optimiser.zero_grad()
        state_means = embedding_bag(self._leaves, self.means, mode="mean")
        # The groups' gradients gather here, so that they pass through the forest only once.
        gathering = state_means.detach().requires_grad_()
        for group in self._groups:
            self._error(gathering, group).backward()
        state_means.backward(gathering.grad)
        self._optimiser.step()

    def _error(self, state_means: Tensor, group: PaddedGroup) -> Tensor:
        """The distance between generated and recorded mel-cepstra, summed over frames. Loudness, c0, counts apart."""
        states = self._path[group.positions]
        means = embedding(states, state_means) * self._scale + self._centre
        variances = self._variances[states] * self._scale.square()
        recorded = self._spectra[group.positions] * self._scale + self._centre
        misses = (mlpg(means, variances, group.lengths) - recorded[..., :COEFFICIENTS])[group.mask]
        return misses[:, 1:].norm(dim=1).sum() + misses[:, 0].abs().sum()
