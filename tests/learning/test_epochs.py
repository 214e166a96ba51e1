"""The gradient loop on a learner that is no tagger: a noisy linear regression."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import torch

from torchhmm import InputError
from torchhmm.learning.checkpoints import Checkpoint
from torchhmm.learning.epochs import Selection, adam_state, train, training_mode
from torchhmm.learning.seeds import seeded
from torchhmm.storage.model_file import read_model, write_model

CPU = torch.device("cpu")


class Regression:
    """Draws its batches from a NumPy generator, and its noise from torch's generators for the CPU and the device."""

    def __init__(self, device=CPU, dtype=torch.float64):
        self.device = device
        self.generator = np.random.default_rng(0)
        self.inputs = torch.arange(60, dtype=dtype).sin().view(20, 3)
        self.slopes = torch.zeros(3, dtype=dtype, device=device, requires_grad=True)
        self.optimiser = torch.optim.Adam([self.slopes], 0.1)
        self.state = adam_state(self.optimiser, {"slopes": self.slopes})

    def run_epoch(self, number):
        inputs = self.inputs[self.generator.permutation(20)[:10]]
        targets = (inputs.sum(1) + torch.rand(10)).to(self.device) + torch.rand(10, device=self.device) / number
        loss = ((inputs.to(self.device) * self.slopes).sum(1) - targets).square().mean()
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        return loss.item()

    def weights(self):
        return {"slopes": self.slopes.detach().to("cpu", copy=True)}


def interrupt_after(number):
    def on_epoch(epoch):
        if epoch.number == number:
            raise KeyboardInterrupt

    return on_epoch


def assert_resumes_exactly(path, seed, device, dtype):
    def run(**settings):
        learner = Regression(device, dtype)
        with seeded(7, 0, device) if seed is None else nullcontext():
            train(learner, 5, seed=seed, generator=learner.generator, **settings)
        return learner.state

    unbroken = []
    expected = run(on_epoch=unbroken.append)
    checkpoint = Checkpoint(path=path, fingerprint="regression")
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=checkpoint, on_epoch=interrupt_after(2))
    resumed = []
    callers_state = torch.get_rng_state()
    torch.testing.assert_close(run(checkpoint=checkpoint, on_epoch=resumed.append), expected, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), callers_state)
    assert [epoch.restored for epoch in resumed] == [True, True, False, False, False]
    assert [epoch.loss for epoch in resumed] == [epoch.loss for epoch in unbroken]


@pytest.mark.parametrize("seed", [3, None])
def test_a_run_resumes_exactly(tmp_path, seed):
    assert_resumes_exactly(tmp_path / "checkpoint", seed, CPU, torch.float64)


@pytest.mark.parametrize("seed", [3, None])
def test_a_run_on_a_gpu_resumes_exactly(gpu, tmp_path, seed):
    assert_resumes_exactly(tmp_path / "checkpoint", seed, torch.device(gpu), torch.float32)


def test_a_checkpoint_with_a_malformed_history_is_called_damaged(tmp_path):
    checkpoint = Checkpoint(path=tmp_path / "checkpoint", fingerprint="regression")
    train(Regression(), 1, seed=0, checkpoint=checkpoint)
    file = read_model(checkpoint.path)
    file.metadata["epochs"] = [3]
    write_model(checkpoint.path, file)
    with pytest.raises(InputError, match="damaged"):
        train(Regression(), 2, seed=0, checkpoint=checkpoint)


def test_the_latest_of_the_best_epochs_is_kept_and_patience_ends_the_run():
    learner = Regression()
    scores = iter([-3.0, -1.0, -2.0, -1.0, -2.0, -2.0, 9.0])
    scored = []

    def score(weights):
        scored.append(weights)
        return next(scores)

    trained = train(learner, 10, seed=0, selection=Selection(weights=learner.weights, score=score, patience=2))
    assert (trained.epochs, trained.kept_epoch) == (6, 4)
    assert trained.weights is scored[3]


def test_a_loss_that_is_not_finite_stops_the_run():
    learner = Regression()
    learner.run_epoch = lambda number: 1.0 if number == 1 else math.inf
    with pytest.raises(InputError, match="diverged in epoch 2"):
        train(learner, 3)


def test_a_learner_need_not_measure_its_loss():
    learner = Regression()
    learner.run_epoch = lambda number: None
    reports = []
    assert train(learner, 2, on_epoch=reports.append).kept_epoch == 2
    assert all(math.isnan(epoch.loss) for epoch in reports)


def test_training_mode_overrides_the_callers():
    with torch.inference_mode(), torch.autocast("cpu"), training_mode(CPU):
        learner = Regression()
        train(learner, 1, seed=0)
        assert not torch.is_autocast_enabled("cpu")
    assert learner.slopes.all()
