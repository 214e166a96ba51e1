"""The one gradient loop. It runs a learner's epochs, and can seed them, stop early and resume from a checkpoint.

A learner knows how to run one epoch, and which tensors that changes. `train` does the rest:

    with training_mode(device):
        with seeded(seed, 0, device):
            learner = SomeLearner(examples, device)
        train(learner, epochs=10, seed=seed)
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.checkpoints import Checkpoint, load_tensors, read_checkpoint, write_checkpoint
from torchhmm.learning.seeds import generator_states, seeded, set_generator_states
from torchhmm.ops.waiting import optimistically
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import damaged

Weights = dict[str, Tensor]
Result = TypeVar("Result")


class Epoch(NamedTuple):
    """The report on one epoch of training, as `on_epoch` gets it. `str()` gives a line for a log."""

    number: int
    """Counted from 1."""
    loss: float
    """The mean training loss, which for a tagger is in nats per word. NaN if the learner does not measure one."""
    dev_score: float | None
    """The score on held-out data, if there is any. For a tagger it is accuracy, or F1 for chunks, in percent."""
    seconds: float
    """How long the epoch and its scoring took."""
    restored: bool = False
    """Whether an earlier, interrupted run did the work."""

    def __str__(self) -> str:
        score = "" if self.dev_score is None else f", dev {self.dev_score:.2f}"
        duration = "restored" if self.restored else f"{self.seconds:.1f} s"
        return f"epoch {self.number}: loss {self.loss:.4f}{score}, {duration}"


class Learner(Protocol):
    """A model in training, with its data and its optimiser."""

    @property
    def device(self) -> torch.device: ...

    @property
    def state(self) -> Mapping[str, Tensor]:
        """Every tensor that training changes, the optimiser's too. All of them must be changed in place."""

    def run_epoch(self, number: int) -> float | None:
        """Runs the epoch of that number, from 1. Returns its mean loss, or None to save the wait for one.

        An epoch may be undone and run again, so it must depend only on `number`, `state`, torch's global generators
        and the NumPy generator that `train` was given.
        """


class Selection(NamedTuple):
    """How to choose the epoch whose weights are kept: the one that scores best, and the latest among equals."""

    weights: Callable[[], Weights]
    """Copies the learner's present weights to the CPU."""
    score: Callable[[Weights], float] | None
    """Scores them on held-out data; higher is better. Without it, the last epoch is kept."""
    patience: int
    """Training stops once this many epochs in a row have scored below the best."""


class Trained(NamedTuple):
    epochs: int
    """How many were run, counting those restored from a checkpoint."""
    kept_epoch: int
    weights: Weights
    """Those of the kept epoch. Empty without a `Selection`: the learner itself then holds the result."""


def train(
    learner: Learner,
    epochs: int,
    *,
    seed: int | None = None,
    generator: np.random.Generator | None = None,
    selection: Selection | None = None,
    checkpoint: Checkpoint | None = None,
    on_epoch: Callable[[Epoch], None] = lambda epoch: None,
    postpone_checks: bool = True,
) -> Trained:
    """Runs up to `epochs` epochs of the learner.

    Args:
        learner: is changed in place.
        epochs: at least 1.
        seed: gives torch's global generators a fresh seed for each epoch, and leaves the caller's state alone.
            Without it, the epochs draw from those generators as they stand, and a checkpoint holds their state.
        generator: the NumPy generator that the learner draws from, if it has one.
        selection: keeps the best epoch's weights, and stops early.
        checkpoint: is written after each epoch. If it exists, training resumes from it, to exactly the same result.
        on_epoch: is called after each epoch, and first for each epoch that the checkpoint holds.
        postpone_checks: on a GPU, whether to wait for the operators' checks only once an epoch; see `EpochRunner`.

    Raises:
        InputError: if the loss or the selection's weights stop being finite, or the checkpoint is of another training.
    """
    kept_weights = {} if selection is None else selection.weights()
    history: list[Epoch] = []
    saver = None
    if checkpoint is not None:
        saver = _Saver(checkpoint, learner, generator, saves_torch_generators=seed is None)
        history = saver.resume(kept_weights)
    for epoch in history:
        on_epoch(epoch)

    runner = EpochRunner(learner.state.values(), learner.device, generator, postpone_checks=postpone_checks)
    while len(history) < epochs and not _has_stalled(history, selection):
        epoch, weights = _run_and_score(learner, runner, len(history) + 1, seed, selection)
        history.append(epoch)
        if _best_epoch(history) == epoch.number:
            kept_weights = weights
        if saver is not None:
            saver.save(history, kept_weights)
        on_epoch(epoch)
    return Trained(epochs=len(history), kept_epoch=_best_epoch(history), weights=kept_weights)


def _run_and_score(
    learner: Learner, runner: "EpochRunner", number: int, seed: int | None, selection: Selection | None
) -> tuple[Epoch, Weights]:
    started = time.perf_counter()
    with nullcontext() if seed is None else seeded(seed, number, learner.device):
        loss = runner.run(partial(learner.run_epoch, number))

    weights = {} if selection is None else selection.weights()
    loss_is_finite = loss is None or math.isfinite(loss)
    if not loss_is_finite or not all(tensor.isfinite().all() for tensor in weights.values()):
        raise InputError(f"training diverged in epoch {number}; lower learning_rate")

    dev_score = None
    if selection is not None and selection.score is not None:
        dev_score = selection.score(weights)
    epoch = Epoch(
        number=number,
        loss=math.nan if loss is None else loss,
        dev_score=dev_score,
        seconds=time.perf_counter() - started,
    )
    return epoch, weights


def _best_epoch(history: list[Epoch]) -> int:
    """The number of the epoch that scores best, and of the latest among equals."""
    latest_first = reversed(history)
    return max(latest_first, key=lambda epoch: -math.inf if epoch.dev_score is None else epoch.dev_score).number


def _has_stalled(history: list[Epoch], selection: Selection | None) -> bool:
    if selection is None or not history:
        return False
    return len(history) - _best_epoch(history) >= selection.patience


class _Saver:
    """Writes all that a training needs to go on to its checkpoint, and reads it back."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        learner: Learner,
        generator: np.random.Generator | None,
        *,
        saves_torch_generators: bool,
    ) -> None:
        self._checkpoint = checkpoint
        self._learner = learner
        self._generator = generator
        self._saves_torch_generators = saves_torch_generators

    def save(self, history: list[Epoch], kept_weights: Weights) -> None:
        metadata = {
            "epochs": [epoch._asdict() for epoch in history],
            "generator": None if self._generator is None else self._generator.bit_generator.state,
        }
        write_checkpoint(self._checkpoint, self._tensors(kept_weights, self._torch_states()), metadata)

    def resume(self, kept_weights: Weights) -> list[Epoch]:
        """The epochs that are done. If there are any, overwrites the learner, the generators and `kept_weights`."""
        file = read_checkpoint(self._checkpoint)
        if file is None:
            return []
        torch_states = self._torch_states()
        try:
            load_tensors(file, self._tensors(kept_weights, torch_states))
            if self._generator is not None:
                self._generator.bit_generator.state = file.metadata["generator"]
            history = [Epoch(**fields)._replace(restored=True) for fields in file.metadata["epochs"]]
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(Path(self._checkpoint.path), error) from None
        if self._saves_torch_generators:
            set_generator_states(torch_states, self._learner.device)
        return history

    def _torch_states(self) -> dict[str, Tensor]:
        return generator_states(self._learner.device) if self._saves_torch_generators else {}

    def _tensors(self, kept_weights: Weights, torch_states: dict[str, Tensor]) -> dict[str, Tensor]:
        kept = {f"kept.{name}": tensor for name, tensor in kept_weights.items()}
        generators = {f"generator.{name}": state for name, state in torch_states.items()}
        return {**self._learner.state, **kept, **generators}


class EpochRunner:
    """Runs epochs on a GPU without waiting for the operators' checks, and redoes an epoch in which a check failed.

    To redo one, it puts back the tensors of `state`, torch's global generators and `generator`. On the CPU, where a
    check makes nobody wait, it simply runs the epoch.
    """

    def __init__(
        self,
        state: Iterable[Tensor],
        device: torch.device,
        generator: np.random.Generator | None,
        *,
        postpone_checks: bool,
    ) -> None:
        self._state = list(state)
        self._device = device
        self._generator = generator
        self._postpones_checks = postpone_checks and device.type != "cpu"

    def run(self, run_epoch: Callable[[], Result]) -> Result:
        if not self._postpones_checks:
            return run_epoch()
        copies = [tensor.detach().clone() for tensor in self._state]
        torch_states = generator_states(self._device)
        numpy_state = {} if self._generator is None else self._generator.bit_generator.state

        def undo() -> None:
            for tensor, copy in zip(self._state, copies, strict=True):
                tensor.detach().copy_(copy)
            set_generator_states(torch_states, self._device)
            if self._generator is not None:
                self._generator.bit_generator.state = numpy_state
            # Scores spread as training goes on, so later epochs would fail too, and each be run twice.
            self._postpones_checks = False

        return optimistically(run_epoch, undo)


@contextmanager
def training_mode(device: torch.device) -> Iterator[None]:
    """Turns gradients on and autocast off, whatever the caller has set. Make the learner inside it too."""
    with torch.inference_mode(mode=False), torch.enable_grad(), torch.autocast(device.type, enabled=False):
        yield


def start_adam(optimiser: torch.optim.Optimizer, parameter: Tensor) -> dict[str, Tensor]:
    """Adam's state for a parameter. Adam would make it at its first step, too late to be copied or restored."""
    step_device = parameter.device if optimiser.defaults["fused"] else "cpu"
    optimiser.state[parameter] = {
        "exp_avg": torch.zeros_like(parameter),
        "exp_avg_sq": torch.zeros_like(parameter),
        "step": torch.zeros((), dtype=torch.float32, device=step_device),
    }
    return optimiser.state[parameter]


def adam_state(optimiser: torch.optim.Optimizer, parameters: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The named parameters and Adam's state for each of them, for `Learner.state`."""
    state = dict(parameters)
    for name, parameter in parameters.items():
        state |= {f"{name}.{key}": tensor for key, tensor in start_adam(optimiser, parameter).items()}
    return state
