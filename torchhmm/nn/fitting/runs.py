"""The working copies that EM trains, one for each restart, and their joining into one model."""

import copy
import warnings
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchhmm.nn.baum_welch import Parts
from torchhmm.nn.distribution import seeded_generator
from torchhmm.nn.emissions.base import Emissions, Start
from torchhmm.nn.emissions.product import SideBySide
from torchhmm.nn.fitting.guesses import Guess, Moves, guess, move_counts
from torchhmm.nn.fitting.sample import Sample
from torchhmm.ops.numerics import LOG_ZERO, in_float64, widest_float

Module = TypeVar("Module", bound=nn.Module)

_FRAMES_TO_CHECK = 500
# The most that rounding the parameters may change a frame's log-likelihood, on average.
_MAX_ROUNDING_LOSS = 0.01
# A restart's first transitions are those of its guess, and this share of even ones.
_EVEN_SHARE = 0.1


def working_copy(parts: Parts, *, shares_emissions: bool = False) -> Parts:
    """In float64, so that rounding cannot lower the likelihood. A user's own emissions keep their type."""
    emissions = parts.emissions
    if isinstance(emissions, Emissions) and emissions.is_built_in:
        emissions = _widened(emissions)
    elif isinstance(emissions, Emissions) and not shares_emissions:
        emissions = copy.deepcopy(emissions)
    durations = None if parts.durations is None else _widened(parts.durations)
    return Parts(_widened(parts.topology), emissions, durations, parts.backend)


def _widened(module: Module) -> Module:
    return copy.deepcopy(module).to(widest_float(next(module.parameters())))


@torch.no_grad()
def start(parts: Parts, sample: Sample, run: int, seed: int) -> None:
    """Run 0 keeps all that the user has given or trained. The other runs keep only what is frozen or impossible."""
    emissions = parts.emissions
    if run == 0 and not (isinstance(emissions, Emissions) and emissions.needs_start):
        return
    generator = seeded_generator(seed * 1009 + run)
    topology = parts.topology
    tables = topology()
    device = tables.start.device
    states = len(tables.start)
    moves = Moves(tables.start.cpu(), in_float64(topology.dense(tables.table, filler=LOG_ZERO)).cpu())
    frames = sample.frames.to(device)
    with torch.device("cpu"):
        points = emissions.points_of(frames) if isinstance(emissions, Emissions) else torch.zeros(len(frames), 1)
        guessed = guess(sample, points.cpu(), moves, run, generator)
        move_guesses = _move_guesses(sample, guessed, states, generator)
    if isinstance(emissions, Emissions):
        occupancies = guessed.occupancies(states).to(widest_float(tables.start)).to(device)
        emissions.start_from(Start(frames, occupancies, run == 0, guessed.is_informed, guessed.is_rough, generator))
    if run > 0:
        counts = topology.as_given(move_guesses.to(tables.start))
        ends = counts.sum(1) / 2 if tables.end is None else counts.sum(1) * tables.end.exp().clamp(1e-3, 0.5)
        topology.update({"start": torch.ones_like(tables.start), "transitions": counts, "end": ends}, pseudo_count=0.0)


def _move_guesses(sample: Sample, guessed: Guess, states: int, generator: torch.Generator) -> Tensor:
    counts = move_counts(sample, guessed.owners, states)
    even = (_EVEN_SHARE * counts.sum(1, keepdim=True) + 1) / states
    return counts + even * torch.randn(counts.shape, generator=generator).exp()


def joined(runs: list[Parts]) -> Parts:
    """One model that holds all the runs, so that each step of EM is one batch of operations."""
    first = runs[0]
    if len(runs) == 1:
        return first
    emissions = first.emissions
    members = [run.emissions for run in runs if isinstance(run.emissions, Emissions)]
    if members:
        emissions = _joined(members) if members[0].is_built_in else SideBySide(members)
    durations = [run.durations for run in runs if run.durations is not None]
    topology = _joined([run.topology for run in runs])
    for tensor in topology.state_dict(keep_vars=True).values():
        tensor.data = tensor.data.unflatten(0, (len(runs), -1))
    return Parts(topology, emissions, _joined(durations) if durations else None, first.backend)


def _joined(modules: list[Module]) -> Module:
    """A module with the states of them all."""
    whole = copy.deepcopy(modules[0])
    tensors_by_module = [module.state_dict() for module in modules]
    for name, tensor in whole.state_dict(keep_vars=True).items():
        tensor.data = torch.cat([tensors[name] for tensors in tensors_by_module])
    for part in whole.modules():
        if "num_states" in vars(part):
            vars(part)["num_states"] *= len(modules)
    return whole


def adopt(target: Parts, trained: Parts, run: int, runs: int, sample: Sample) -> None:
    """Gives the user's model the parameters of one of the joined runs."""
    _take(target.topology, trained.topology, run, runs)
    if target.durations is not None and trained.durations is not None:
        _take(target.durations, trained.durations, run, runs)
    emissions = target.emissions
    if not isinstance(emissions, Emissions) or not isinstance(trained.emissions, Emissions):
        return
    if emissions.is_built_in:
        _take_emissions(emissions, trained.emissions, run, runs, sample)
    elif isinstance(trained.emissions, SideBySide) and run > 0:
        best = trained.emissions.members[run]
        emissions.load_state_dict(best.state_dict())
        # A user's class may keep what it has learnt in plain attributes.
        vars(emissions).update({name: value for name, value in vars(best).items() if name not in vars(nn.Module())})


@torch.no_grad()
def _take(target: nn.Module, trained: nn.Module, run: int, runs: int) -> None:
    tensors = trained.state_dict()
    for name, tensor in target.state_dict().items():
        tensor.copy_(tensors[name].view(runs, *tensor.shape)[run])


@torch.no_grad()
def _take_emissions(target: Emissions, trained: Emissions, run: int, runs: int, sample: Sample) -> None:
    """Parameters that lose too much in float32, such as a mean of 1e8 with a deviation of 1, stay in float64."""
    _take(target, trained, run, runs)
    parameter = next(target.parameters())
    if parameter.dtype is widest_float(parameter):
        return
    frames = sample.frames[:: len(sample.frames) // _FRAMES_TO_CHECK + 1].to(parameter.device)
    exact = trained.score_frames(frames).chunk(runs, 1)[run].amax(1)
    losses = (exact - target.score_frames(frames).amax(1)).nan_to_num(nan=0.0)
    if losses.abs().mean() > _MAX_ROUNDING_LOSS:
        message = (
            f"{parameter.dtype} is too coarse for these observations, so the emission model is now in float64; "
            "call .double() on a new model before fitting it or loading this one's state dict"
        )
        _take(target.double(), trained, run, runs)
        warnings.warn(message, stacklevel=6)
