"""The E-step of Baum-Welch: expected counts, and their sum over batches and ranks."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchhmm.nn.distributed import Ranks
from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.emissions.windows import windows_of
from torchhmm.nn.markov.durations import DurationModel, completed_counts
from torchhmm.nn.markov.groups import Group
from torchhmm.nn.markov.scoring import allowed_states, emission_scores, given_moves, semi_chain_of
from torchhmm.nn.topology import LogProbabilities, Topology, band_of, table_of_band
from torchhmm.ops.backend import use_fused
from torchhmm.ops.chain.dispatch import sums_of
from torchhmm.ops.chain.inputs import Banded, Chain, make_chain
from torchhmm.ops.chain.results import Expectations
from torchhmm.ops.numerics import LOG_ZERO, widest_float
from torchhmm.ops.semi_markov.evaluate import expectations_of

NO_DATA = "there are no observations to fit"


class Statistics(dict[str, Tensor]):
    """Expected counts by name. Those of different batches add with `+`, or by all-reducing each tensor."""

    def __add__(self, other: "Statistics | int") -> "Statistics":
        if isinstance(other, int) and other == 0:  # as `sum` begins
            return self
        if not isinstance(other, Statistics):
            return NotImplemented
        # Only the names on both sides are kept, since `HMM.count` gives no log-likelihood.
        return Statistics({name: counts + other[name] for name, counts in self.items() if name in other})

    __radd__ = __add__


class Parts(NamedTuple):
    """What EM trains. For R runs at once, the topology's tables have an axis of R, and the rest have R·K states."""

    topology: Topology
    emissions: nn.Module | None
    durations: DurationModel | None
    backend: str

    @torch.no_grad()
    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        self.topology.update(statistics, pseudo_count)
        if self.durations is not None:
            self.durations.set_from_counts(statistics["durations"].flatten(0, -2), pseudo_count)
        if isinstance(self.emissions, Emissions):
            self.emissions.update_unfrozen(statistics, pseudo_count)


class Prepared(NamedTuple):
    """A group of rows, with all that stays the same from one iteration to the next."""

    group: Group
    frames: Tensor
    """[N, ...]: the live positions' observations, as the emission model takes them."""
    places: Tensor | None
    """[N]: where those are in the flattened [B, T]; None if everywhere."""
    allowed: Tensor | None
    """[B, T, K] bool, by the labels."""
    weights: Tensor
    """[B]"""

    @classmethod
    def of(cls, group: Group, weights: Tensor | None, emissions: nn.Module | None, num_states: int) -> "Prepared":
        places = group.live.flatten().nonzero()[:, 0]
        is_full = len(places) == group.live.numel()
        frames = group.observations.flatten(0, 1)
        if isinstance(emissions, Emissions) and emissions.order:
            frames, _ = windows_of(group.observations, group.live, emissions.order)
        elif not is_full:
            frames = frames[places]
        wide = widest_float(frames)
        return cls(
            group=group,
            frames=frames.to(wide) if isinstance(emissions, Emissions) and frames.is_floating_point() else frames,
            places=None if is_full else places,
            allowed=None if group.states is None else allowed_states(group.states, group.live, num_states),
            weights=frames.new_ones(len(group.live), dtype=wide) if weights is None else group.select(weights).to(wide),
        )

    def at_frames(self, by_position: Tensor) -> Tensor:
        """[N, ...] from [B, T, ...]."""
        flat = by_position.flatten(0, 1)
        return flat if self.places is None else flat.index_select(0, self.places)

    def at_positions(self, by_frame: Tensor) -> Tensor:
        """[B, T, K] from [N, K], with zeros in the padding."""
        live = self.group.live
        if self.places is not None:
            by_frame = by_frame.new_zeros(live.numel(), by_frame.shape[1]).index_copy_(0, self.places, by_frame)
        return by_frame.unflatten(0, live.shape)


@torch.no_grad()
def statistics_of(parts: Parts, batch: Prepared) -> Statistics:
    tables = parts.topology()
    durations = None if parts.durations is None else parts.durations()
    if tables.start.dim() == 1:
        totals, marginals = _expect(parts, tables, durations, _scores(parts, batch, len(tables.start)), batch)
    else:
        totals, marginals = _expect_of_runs(parts, tables, durations, batch)
    if isinstance(parts.emissions, Emissions):
        occupancies = batch.at_frames(marginals).to(batch.weights.dtype)
        totals.update(parts.emissions.statistics(batch.frames, occupancies))
    return totals


@torch.no_grad()
def expected_counts(chain: Chain, backend: str) -> tuple[Statistics, Tensor]:
    """The start, transition and end counts and the log-likelihood of a whole batch; and its [B, T, K] marginals."""
    weights = chain.emissions.new_ones(len(chain.emissions))
    expected = sums_of(chain, backend).expectations(weights)
    return _totals_of(expected, weights.to(widest_float(weights)), numbers=None), expected.emissions


def add_up(batches: Iterable[Statistics], ranks: Ranks, device: torch.device) -> Statistics:
    """The sum of the statistics of every batch of every rank."""
    # A rank with no batches sums to 0.
    on_this_rank = sum(batches) or Statistics()
    total = Statistics(ranks.add_up(on_this_rank, device))
    if not total:
        raise ValueError(NO_DATA)
    return total


def _scores(parts: Parts, batch: Prepared, num_states: int) -> Tensor:
    """[B, T, K], or [B, T, R·K] from the emission models of R runs."""
    emissions = parts.emissions
    if isinstance(emissions, Emissions) and emissions.is_built_in:
        return batch.at_positions(emissions.score_frames(batch.frames))
    return emission_scores(emissions, batch.group, getattr(emissions, "num_states", num_states))


def _expect(
    parts: Parts, tables: LogProbabilities, durations: Tensor | None, scores: Tensor, batch: Prepared
) -> tuple[Statistics, Tensor]:
    """The counts and the [B, T, K] marginals of one run, both weighted."""
    group = batch.group
    if batch.allowed is not None:
        scores = scores.where(batch.allowed, LOG_ZERO)
    if durations is not None:
        return _expect_with_durations(parts, tables, durations, scores, batch)
    transitions = tables.transitions if group.transitions is None else given_moves(parts.topology, tables, group)
    mask = None if batch.places is None else group.live
    chain = make_chain(scores, transitions, lengths=None, start=tables.start, end=tables.end, mask=mask)
    expected = sums_of(chain, parts.backend).expectations(batch.weights.to(chain.emissions.dtype))
    totals = _totals_of(expected, batch.weights, group.numbers)
    if group.transitions is not None:
        totals["transitions"] = parts.topology.as_given(totals["transitions"].sum((0, 1)))
    return totals, expected.emissions


def _expect_with_durations(
    parts: Parts, tables: LogProbabilities, durations: Tensor, scores: Tensor, batch: Prepared
) -> tuple[Statistics, Tensor]:
    chain, layout = semi_chain_of(scores, batch.group, parts.topology, tables, durations)
    expected = expectations_of(chain, parts.backend, batch.weights)
    last_counts = expected.last_durations.sum(0).T
    completed = completed_counts(last_counts, durations.to(last_counts.dtype)) if tables.end is None else last_counts
    totals = Statistics(
        start=expected.marginals[:, :1].sum((0, 1)),
        transitions=parts.topology.as_given(expected.transitions.sum(0)),
        end=last_counts.sum(1),
        durations=expected.durations.sum(0).T + completed,
        log_likelihood=_checked_total(expected.log_partition, batch.weights, batch.group.numbers),
    )
    return totals, layout.restored(expected.marginals, padding=0)


def _expect_of_runs(
    parts: Parts, tables: LogProbabilities, durations: Tensor | None, batch: Prepared
) -> tuple[Statistics, Tensor]:
    """Counts with a first axis of R, and [B, T, R·K] marginals."""
    runs, states = tables.start.shape
    scores = _scores(parts, batch, states).unflatten(2, (-1, states)).expand(-1, -1, runs, -1)
    # The CPU's kernel is quickest with one table for all its rows, and a call of it costs next to nothing.
    if durations is None and batch.group.transitions is None and not use_fused(parts.backend, scores):
        return _expect_in_one_call(parts, tables, scores, batch)
    results = [
        _expect(parts, tables.of_run(run), None if durations is None else durations.chunk(runs)[run], of_run, batch)
        for run, of_run in enumerate(scores.unbind(2))
    ]
    counts_by_run, marginals_by_run = zip(*results, strict=True)
    totals = Statistics({name: torch.stack([counts[name] for counts in counts_by_run]) for name in counts_by_run[0]})
    return totals, torch.cat(marginals_by_run, 2)


def _expect_in_one_call(
    parts: Parts, tables: LogProbabilities, scores: Tensor, batch: Prepared
) -> tuple[Statistics, Tensor]:
    """Each run's copy of a row is a row of one chain. Its own transitions go as a band that holds all the moves."""
    rows, _, runs, states = scores.shape
    topology = parts.topology
    if batch.allowed is not None:
        scores = scores.where(batch.allowed.unsqueeze(2), LOG_ZERO)
    offset = 1 - states if topology.offset is None else topology.offset
    bands = band_of(tables.table, offset, 2 * states - 1, LOG_ZERO) if topology.offset is None else tables.table
    live = batch.group.live.repeat(runs, 1)
    chain = make_chain(
        scores.movedim(2, 0).flatten(0, 1),
        Banded(bands.repeat_interleave(rows, 0), offset),
        lengths=None,
        start=tables.start.repeat_interleave(rows, 0),
        end=None if tables.end is None else tables.end.repeat_interleave(rows, 0),
        mask=live,
    )
    expected = sums_of(chain, parts.backend).expectations(batch.weights.repeat(runs).to(chain.emissions.dtype))
    marginals = expected.emissions.to(batch.weights.dtype)
    ranks = (live.cumsum(1) * live).unsqueeze(2)
    moves = expected.transitions.to(marginals.dtype).unflatten(0, (runs, rows)).sum(1)
    totals = Statistics(
        start=(marginals * (ranks == 1)).view(runs, -1, states).sum(1),
        transitions=table_of_band(moves, offset, states, filler=0.0) if topology.offset is None else moves,
        end=(marginals * (ranks == live.sum(1).view(-1, 1, 1))).view(runs, -1, states).sum(1),
        log_likelihood=_checked_total(expected.values.view(runs, rows), batch.weights, batch.group.numbers),
    )
    return totals, marginals.unflatten(0, (runs, rows)).movedim(0, 2).flatten(2)


def _totals_of(expected: Expectations, weights: Tensor, numbers: Tensor | None) -> Statistics:
    _, transitions, start, end = expected.gradients()
    return Statistics(
        start=start.to(weights.dtype),
        transitions=transitions.to(weights.dtype),
        end=end.to(weights.dtype),
        log_likelihood=_checked_total(expected.values, weights, numbers),
    )


def _checked_total(log_likelihoods: Tensor, weights: Tensor, numbers: Tensor | None) -> Tensor:
    """The weighted sum of [..., B] over its rows, whose `numbers` are for the error's message."""
    total = log_likelihoods.to(weights.dtype) @ weights
    if math.isfinite(total.sum() if total.dim() else total):
        return total
    place = (~log_likelihoods.isfinite()).nonzero()[0].tolist()
    row = place[-1] if numbers is None else int(numbers[place[-1]])
    if log_likelihoods[tuple(place)].isnan():
        raise ValueError(
            f"row {row} of the observations holds a NaN; if it means not observed, pass allow_missing=True"
        )
    raise ValueError(f"row {row} of the observations is impossible under the model and its labels")
