"""Training in epochs: early stopping on held-out sentences, and checkpoints from which a run resumes exactly."""

import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.waiting import optimistically
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import CHECKPOINT_KIND, ModelFile, damaged, read_model, write_model
from torchhmm.storage.text import PathLike
from torchhmm.tagging.chain_model import Weights
from torchhmm.tagging.model import Model
from torchhmm.tagging.options import GradientOptions

Result = TypeVar("Result")

# Little data is cut into smaller batches, or its epochs would be over before much was learnt.
_MIN_BATCHES = 50


class Epoch(NamedTuple):
    number: int
    """From 1."""
    loss: float
    """In nats per word."""
    dev_score: float | None
    """Accuracy, or F1 for chunks, in percent."""
    seconds: float
    restored: bool = False
    """Whether an earlier, interrupted run did the work."""

    def __str__(self) -> str:
        score = "" if self.dev_score is None else f", dev {self.dev_score:.2f}"
        return f"epoch {self.number}: loss {self.loss:.4f}{score}, " + (
            "restored" if self.restored else f"{self.seconds:.1f} s"
        )


class Learner(Protocol):
    device: torch.device
    state: dict[str, Tensor]
    """Every tensor that training changes, all of them in place."""

    def run_epoch(self) -> float:
        """The mean loss. Chance comes from torch's global generators alone."""

    def weights(self) -> Weights:
        """A float16 copy on the CPU."""

    def model(self, weights: Weights) -> Model: ...


class Checkpoint(NamedTuple):
    path: PathLike
    fingerprint: str
    """Of all that decides the result."""


class Trained(NamedTuple):
    model: Model
    epochs: int
    kept_epoch: int


def train(
    learner: Learner,
    options: GradientOptions,
    seed: int,
    score: Callable[[Model], float] | None,
    checkpoint: Checkpoint | None,
    on_epoch: Callable[[Epoch], None],
) -> Trained:
    """Keeps the epoch that scores best, the latest among equals; with no `score`, the last."""
    history, kept = ([], learner.weights()) if checkpoint is None else _restore(checkpoint, learner)
    for epoch in history:
        on_epoch(epoch)
    runner = EpochRunner(learner.state.values(), learner.device)
    while len(history) < options.epochs and not _has_stalled(history, options.patience):
        started, number = time.perf_counter(), len(history) + 1
        with seeded(seed, number, learner.device):
            loss = runner.run(learner.run_epoch)
        weights = learner.weights()
        if not math.isfinite(loss) or not all(tensor.isfinite().all() for tensor in weights.values()):
            raise InputError(f"training diverged in epoch {number}; lower learning_rate")
        dev_score = None if score is None else score(learner.model(weights))
        history.append(Epoch(number, loss, dev_score, time.perf_counter() - started))
        kept = weights if _best(history) == number else kept
        if checkpoint is not None:
            _save(checkpoint, learner, kept, history)
        on_epoch(history[-1])
    return Trained(learner.model(kept), len(history), _best(history))


def _best(history: list[Epoch]) -> int:
    return max(reversed(history), key=lambda epoch: epoch.dev_score or 0).number


def _has_stalled(history: list[Epoch], patience: int) -> bool:
    return bool(history) and len(history) - _best(history) >= patience


@contextmanager
def seeded(seed: int, epoch: int, device: torch.device) -> Iterator[None]:
    """Each epoch has a seed of its own, so a checkpoint needs no generator state. The caller's is put back."""
    others = [] if device.type == "cpu" else range(torch.get_device_module(device).device_count())
    with torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        mixed = int(np.random.SeedSequence([seed, epoch]).generate_state(1)[0])
        torch.manual_seed(mixed) if others else torch.default_generator.manual_seed(mixed)
        yield


class EpochRunner:
    """Runs epochs without waiting for the chain's checks, and redoes one in which a check failed.

    An epoch may change the tensors of `state` in place, and draw from torch's global generators and from `chance`.
    """

    def __init__(
        self, state: Iterable[Tensor], device: torch.device, chance: np.random.Generator | None = None
    ) -> None:
        self._state, self._device, self._chance = list(state), device, chance
        self._postpones_checks = device.type != "cpu"

    def run(self, run_epoch: Callable[[], Result]) -> Result:
        if not self._postpones_checks:
            return run_epoch()
        device_module = torch.get_device_module(self._device)
        copies = [tensor.detach().clone() for tensor in self._state]
        host_generator = torch.get_rng_state()
        device_generator = device_module.get_rng_state(self._device)
        numpy_generator = {} if self._chance is None else self._chance.bit_generator.state

        def undo() -> None:
            for tensor, copy in zip(self._state, copies, strict=True):
                tensor.detach().copy_(copy)
            torch.set_rng_state(host_generator)
            device_module.set_rng_state(device_generator, self._device)
            if self._chance is not None:
                self._chance.bit_generator.state = numpy_generator
            # Scores spread as training goes on, so later epochs would fail too, and each be run twice.
            self._postpones_checks = False

        return optimistically(run_epoch, undo)


def start_adam(optimiser: torch.optim.Optimizer, parameter: Tensor) -> dict[str, Tensor]:
    """Adam's state for a parameter. Adam would make it at its first step, too late to be copied or restored."""
    step_device = parameter.device if optimiser.defaults["fused"] else "cpu"
    optimiser.state[parameter] = {
        "exp_avg": torch.zeros_like(parameter),
        "exp_avg_sq": torch.zeros_like(parameter),
        "step": torch.zeros((), dtype=torch.float32, device=step_device),
    }
    return optimiser.state[parameter]


def length_batches(lengths: Tensor, words: int) -> list[tuple[Tensor, Tensor]]:
    """Batches of like sentences, drawn at random: [B, T] indices into all the words, and a [B, T] mask."""
    starts = lengths.cumsum(0) - lengths
    # Some noise in the order varies the batches, at the price of a little padding.
    order = (lengths * (1 + 0.2 * torch.rand(len(lengths), dtype=torch.float32))).argsort(stable=True)
    words = max(min(words, int(lengths.sum()) // _MIN_BATCHES), 1)
    sizes = (lengths[order].cumsum(0) // words).unique_consecutive(return_counts=True)[1]
    batches = []
    for rows in order.split(sizes.tolist()):
        steps = torch.arange(int(lengths[rows].max()))
        mask = steps < lengths[rows, None]
        batches.append(((starts[rows, None] + steps) * mask, mask))
    return [batches[index] for index in torch.randperm(len(batches)).tolist()]


def _save(checkpoint: Checkpoint, learner: Learner, kept: Weights, history: list[Epoch]) -> None:
    arrays = {name: tensor.detach().cpu().numpy().ravel() for name, tensor in _named(learner.state, kept).items()}
    metadata = {"fingerprint": checkpoint.fingerprint, "epochs": [epoch[:4] for epoch in history]}
    write_model(checkpoint.path, ModelFile(CHECKPOINT_KIND, 1, metadata, arrays))


def _restore(checkpoint: Checkpoint, learner: Learner) -> tuple[list[Epoch], Weights]:
    kept, path = learner.weights(), Path(checkpoint.path)
    if not os.path.exists(path):
        return [], kept
    try:
        file = read_model(path)
    except InputError:
        raise InputError(f"{path}: this is not a whole checkpoint; delete it to start afresh") from None
    if file.kind != CHECKPOINT_KIND:
        raise InputError(f"{path}: this is a {file.kind}, not a checkpoint; choose another name for the checkpoint")
    if file.metadata.get("fingerprint") != checkpoint.fingerprint:
        raise InputError(
            f"{path}: this checkpoint is from other data, options or another release; "
            "train as before to resume, or delete it to start afresh"
        )
    try:
        for name, tensor in _named(learner.state, kept).items():
            saved = file.array(name, np.float16 if tensor.dtype == torch.float16 else np.float32, tensor.numel())
            tensor.detach().copy_(torch.tensor(saved).view(tensor.shape))
        return [Epoch(*fields)._replace(restored=True) for fields in file.metadata["epochs"]], kept
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from None


def _named(state: dict[str, Tensor], kept: Weights) -> dict[str, Tensor]:
    return state | {f"kept.{name}": tensor for name, tensor in kept.items()}
