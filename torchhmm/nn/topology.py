"""The probabilities with which an HMM starts, moves from state to state, and perhaps stops."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchhmm.nn.distribution import (
    Distributions,
    Values,
    beside,
    given_or_random,
    log_probs_or_random,
    seeded_generator,
    warn_of_plain_probabilities,
)
from torchhmm.ops.chain.inputs import Banded
from torchhmm.ops.chain.torch_path.several_paths import draw
from torchhmm.ops.numerics import LOG_ZERO


class LogProbabilities(NamedTuple):
    start: Tensor
    """[K]"""
    transitions: Tensor | Banded
    """[K, K], or a band of [K, D]."""
    end: Tensor | None
    """[K]; None if the model does not stop by itself."""

    @property
    def table(self) -> Tensor:
        """The scores of the transitions, in either layout."""
        return self.transitions.scores if isinstance(self.transitions, Banded) else self.transitions

    def of_run(self, run: int) -> "LogProbabilities":
        table = self.table[run]
        return LogProbabilities(
            start=self.start[run],
            transitions=Banded(table, self.transitions.offset) if isinstance(self.transitions, Banded) else table,
            end=None if self.end is None else self.end[run],
        )


class Topology(nn.Module):
    """Holds the distribution of the `first` state, and for each state that of the `next`.

    If the model `stops`, stopping is one more outcome, in the last column of `next`. If the transitions are banded,
    `offset` is set, and column d of row i stands for state i + offset + d. During restarts, the tables of
    all the runs are stacked on a first axis.
    """

    def __init__(
        self, states: int, start: Values | None, transitions: Values | Banded | None, end: Values | bool, seed: int,
        may_stay: bool = True,
    ) -> None:  # fmt: skip
        """Unless a state `may_stay`, the random transitions never lead from it to itself."""
        super().__init__()
        generator = seeded_generator(seed)
        self.offset: int | None = None
        self.stops = end is not False
        if isinstance(transitions, Banded):
            self.offset = transitions.offset
            next_scores = _band_scores(transitions, states, generator)
        else:
            next_scores = log_probs_or_random("transitions", transitions, "[K, K]", (states, states), generator)
            if transitions is None and not may_stay and states > 1:
                next_scores.fill_diagonal_(LOG_ZERO)
        if end is not False:
            end_scores = given_or_random("end", None if end is True else end, "[K]", (states,), generator)
            end_scores = beside(end_scores, next_scores)
            next_scores = torch.cat([next_scores.to(end_scores.device), end_scores.unsqueeze(1)], 1)
            if transitions is not None and end is not True and not end_scores.is_meta and end_scores.any():
                warn_of_plain_probabilities("transitions", next_scores)
        start_scores = log_probs_or_random("start", start, "[K]", (states,), generator)
        self.first = Distributions("start", beside(start_scores, next_scores))
        self.next = Distributions("transitions", next_scores)

    def forward(self) -> LogProbabilities:
        moves = self.next()
        end = None
        if self.stops:
            end = moves[..., -1]
            moves = moves[..., :-1]
        transitions = moves if self.offset is None else Banded(scores=moves, offset=self.offset)
        return LogProbabilities(start=self.first(), transitions=transitions, end=end)

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        """The M-step, from the "start", "transitions" and "end" counts."""
        next_counts = statistics["transitions"]
        if self.stops:
            next_counts = torch.cat([next_counts, statistics["end"].unsqueeze(-1)], -1)
        self.first.update(statistics["start"], pseudo_count)
        self.next.update(next_counts, pseudo_count)

    def dense(self, table: Tensor, filler: float) -> Tensor:
        """[..., K, K], from a table in the layout of the transitions or of `next`."""
        table = table[..., : self._width()]
        return table if self.offset is None else table_of_band(table, self.offset, table.shape[-2], filler)

    def as_given(self, counts: Tensor) -> Tensor:
        """The counts of moves [..., K, K], in the layout of the transitions."""
        if self.offset is None:
            return counts
        width = self._width()
        return band_of(counts, self.offset, width, filler=0.0)

    def count_moves(self, leaving: Tensor, entering: Tensor, dtype: torch.dtype) -> Tensor:
        """Counts n moves, from states `leaving` [n] to states `entering` [n], in the layout of the transitions."""
        allowed = self.next.allowed[:, :-1] if self.stops else self.next.allowed
        width = allowed.shape[1]
        columns = entering if self.offset is None else entering - leaving - self.offset
        nearest_columns = columns.clamp(0, width - 1)
        is_forbidden = (nearest_columns != columns) | ~allowed[leaving, nearest_columns]
        if is_forbidden.any():
            move = f"{int(leaving[is_forbidden][0])} → {int(entering[is_forbidden][0])}"
            raise ValueError(f"states move {move}, which the transitions forbid")
        counts = torch.bincount(leaving * width + columns, minlength=allowed.numel())
        return counts.view(allowed.shape).to(dtype)

    def _width(self) -> int:
        """The moves from each state, in the layout of the transitions."""
        outcomes = self.next.logits.shape[-1]
        return outcomes - 1 if self.stops else outcomes

    def walk(self, batch: int, steps: int, generator: torch.Generator | None) -> Tensor:
        """[batch, steps] states drawn at random, and -1 once a row has stopped."""
        table = self.next()
        stop_column = table.shape[1] - 1
        states = torch.empty(batch, steps, dtype=torch.int64, device=table.device)
        current, _ = draw(self.first().expand(batch, -1), generator)
        for step in range(steps):
            states[:, step] = current
            column, _ = draw(table[current], generator)
            has_stopped = current < 0
            if self.stops:
                has_stopped |= column == stop_column
            following = column if self.offset is None else current + self.offset + column
            current = following.masked_fill(has_stopped, -1)
        return states


def band_of(table: Tensor, offset: int, width: int, filler: float) -> Tensor:
    """[..., K, width] from [..., K, K], with `filler` for the moves that would lead outside the states."""
    sources = torch.arange(table.shape[-1], device=table.device).unsqueeze(1)
    targets = sources + offset + torch.arange(width, device=table.device)
    nearest_targets = targets.clamp(0, table.shape[-1] - 1)
    return table[..., sources, nearest_targets].masked_fill(nearest_targets != targets, filler)


def table_of_band(band: Tensor, offset: int, states: int, filler: float) -> Tensor:
    """[..., K, K] from [..., K, D], with `filler` for the moves that the band lacks."""
    numbers = torch.arange(states, device=band.device)
    columns = numbers - numbers.unsqueeze(1) - offset
    nearest_columns = columns.clamp(0, band.shape[-1] - 1)
    return band[..., numbers.unsqueeze(1), nearest_columns].masked_fill(nearest_columns != columns, filler)


def _band_scores(band: Banded, states: int, generator: torch.Generator) -> Tensor:
    """A copy of the band's [K, D] scores, with -inf for the moves that would lead outside the states."""
    width = band.scores.shape[-1]
    scores = log_probs_or_random("banded transitions", band.scores, "[K, D]", (states, width), generator)
    targets = torch.arange(states, device="cpu")[:, None] + band.offset + torch.arange(width, device="cpu")
    is_inside = (targets >= 0) & (targets < states)
    return scores.where(is_inside.to(scores.device), LOG_ZERO)
