"""The loop of EM, over all its restarts at once."""

import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import NamedTuple

import torch

from torchhmm.nn import baum_welch
from torchhmm.nn.baum_welch import Parts, Prepared
from torchhmm.nn.distributed import Ranks
from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.fitting import fused, runs
from torchhmm.nn.fitting.sample import Sample, sample_of

_FRAMES_TO_START_FROM = 50_000
_FRAMES_TO_MEASURE = 4096
_SECONDS_BEFORE_A_BAR = 0.5


class Settings(NamedTuple):
    iterations: int
    tolerance: float
    pseudo_count: float
    restarts: int
    seed: int


def fit(model: Parts, batches: Callable[[], Iterable[Prepared]], settings: Settings, ranks: Ranks) -> list[float]:
    """Trains `model` in place, and returns the best run's log-likelihoods. Each call of `batches` is one pass."""
    modules = _trained_modules(model)
    if not any(parameter.requires_grad for parameter in modules.parameters()):
        warnings.warn("every parameter is frozen, so fit changes nothing; call requires_grad_() first", stacklevel=3)
    device = model.topology.first.logits.device
    if ranks.size > 1:
        modules.load_state_dict(ranks.broadcast(modules.state_dict(), source=0, device=device))
    needs_start = settings.restarts > 1 or (isinstance(model.emissions, Emissions) and model.emissions.needs_start)
    needs_start = ranks.gather(needs_start)[0]
    sample, total_weight = sample_of(batches(), _FRAMES_TO_START_FROM if needs_start else _FRAMES_TO_MEASURE, ranks)
    trained = _started(model, sample, settings, ranks)

    history: list[list[float]] = []
    try:
        steps = _steps(trained, batches, settings.pseudo_count, ranks)
        with closing(steps), _progress(settings.iterations, is_shown=ranks.rank == 0) as report:
            for log_likelihoods in islice(steps, settings.iterations):
                history.append(log_likelihoods)
                report(len(history), max(log_likelihoods))
                if _has_settled(history, settings.tolerance * total_weight):
                    break
    finally:
        # An interrupted fit keeps what it has learnt.
        if history:
            best = history[-1].index(max(history[-1]))
            runs.adopt(model, trained, best, settings.restarts, sample)
    return [log_likelihoods[best] for log_likelihoods in history]


def _steps(
    trained: Parts, batches: Callable[[], Iterable[Prepared]], pseudo_count: float, ranks: Ranks
) -> Generator[list[float], None, None]:
    """Makes one update after another, and gives each run's log-likelihood before it."""
    if ranks.size == 1 and fused.suits(trained, batches()):
        kernel = fused.FusedEM(trained, batches())
        try:
            while (log_likelihoods := kernel.step(pseudo_count)) is not None:
                yield log_likelihoods
        finally:
            kernel.hand_back()
    device = trained.topology.first.logits.device
    while True:
        total = baum_welch.add_up((baum_welch.statistics_of(trained, batch) for batch in batches()), ranks, device)
        trained.update(total, pseudo_count)
        yield total["log_likelihood"].view(-1).tolist()


def _trained_modules(parts: Parts) -> torch.nn.ModuleList:
    modules = (parts.topology, parts.emissions, parts.durations)
    return torch.nn.ModuleList(module for module in modules if module is not None)


def _started(model: Parts, sample: Sample, settings: Settings, ranks: Ranks) -> Parts:
    device = model.topology.first.logits.device
    emissions = model.emissions
    if isinstance(emissions, Emissions) and emissions.is_built_in:
        if sample.frames.isinf().any():
            raise ValueError("the observations hold an infinity")
        latest_frames = sample.frames[:, -1] if emissions.order else sample.frames
        if not emissions.allow_missing and latest_frames.isnan().any():
            raise ValueError(
                "the observations hold a NaN; if it means not observed, give the emissions allow_missing=True"
            )
    first = runs.working_copy(model, shares_emissions=True)
    if isinstance(first.emissions, Emissions):
        first.emissions.adapt_to(sample.frames.to(device))
    copies = [first, *(runs.working_copy(first) for _ in range(1, settings.restarts))]
    for run, parts in enumerate(copies):
        runs.start(parts, sample, run, settings.seed)
    trained = runs.joined(copies)
    if ranks.size > 1:
        modules = _trained_modules(trained)
        modules.load_state_dict(ranks.broadcast(modules.state_dict(), source=0, device=device))
    return trained


def _has_settled(history: list[list[float]], tolerance: float) -> bool:
    """Whether every run's last step was small."""
    return len(history) > 1 and all(abs(now - before) < tolerance for before, now in zip(*history[-2:], strict=True))


@contextmanager
def _progress(iterations: int, is_shown: bool) -> Iterator[Callable[[int, float], None]]:
    """Gives a function to call after each iteration. A terminal gets a bar once the fit has taken a while."""
    if not is_shown or sys.stderr is None or not sys.stderr.isatty():
        yield lambda iteration, log_likelihood: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("EM", total=iterations)
    due = time.monotonic() + _SECONDS_BEFORE_A_BAR
    with ExitStack() as stack:

        def report(iteration: int, log_likelihood: float) -> None:
            bar.update(task, completed=iteration, description=f"EM: log-likelihood {log_likelihood:,.2f}")
            if not bar.live.is_started and time.monotonic() > due:
                stack.enter_context(bar)

        yield report
