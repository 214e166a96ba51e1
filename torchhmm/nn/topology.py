"""An HMM's own probabilities: how it starts, moves and perhaps stops."""

import torch
from torch import Tensor, nn

from torchhmm.nn.distribution import Distributions, given_or_random, seeded
from torchhmm.ops.chain.inputs import Banded
from torchhmm.ops.chain.torch_path.several_paths import draw
from torchhmm.ops.numerics import LOG_ZERO


class Topology(nn.Module):
    """Stopping, if it is modelled, is one more outcome in each row of the transitions."""

    def __init__(
        self, states: int, start: Tensor | None, transitions: Tensor | Banded | None, end: Tensor | bool, seed: int
    ) -> None:
        super().__init__()
        generator = seeded(seed)
        self.offset: int | None = None
        if isinstance(transitions, Banded):
            self.offset, width = transitions.offset, transitions.scores.shape[-1]
            moves = given_or_random("banded transitions", transitions.scores, "[K, D]", (states, width), generator)
            targets = torch.arange(states)[:, None] + self.offset + torch.arange(width)
            moves = moves.where(((targets >= 0) & (targets < states)).to(moves.device), LOG_ZERO)
        else:
            moves = given_or_random("transitions", transitions, "[K, K]", (states, states), generator)
        self.stops = end is not False
        if end is not False:
            stopping = given_or_random("end", None if end is True else end, "[K]", (states,), generator)
            moves = torch.cat([moves, stopping.to(moves).unsqueeze(1)], 1)
        self.first = Distributions("start", given_or_random("start", start, "[K]", (states,), generator).to(moves))
        self.next = Distributions("transitions", moves)

    def forward(self) -> tuple[Tensor, Tensor | Banded, Tensor | None]:
        """Start, transition and end log-probabilities."""
        table = self.next()
        moves, end = (table[:, :-1], table[:, -1]) if self.stops else (table, None)
        return self.first(), moves if self.offset is None else Banded(moves, self.offset), end

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        moves = statistics["transitions"]
        self.first.update(statistics["start"], pseudo_count)
        self.next.update(torch.cat([moves, statistics["end"].unsqueeze(1)], 1) if self.stops else moves, pseudo_count)

    def count_moves(self, leaving: Tensor, entering: Tensor, dtype: torch.dtype) -> Tensor:
        """The counts of moves [n] → [n], laid out as the transitions are."""
        allowed = self.next.allowed[:, : self.next.allowed.shape[1] - self.stops]
        columns = entering if self.offset is None else entering - leaving - self.offset
        inside = columns.clamp(0, allowed.shape[1] - 1)
        if (forbidden := (inside != columns) | ~allowed[leaving, inside]).any():
            move = f"{int(leaving[forbidden][0])} → {int(entering[forbidden][0])}"
            raise ValueError(f"states move {move}, which the transitions forbid")
        return (
            torch.bincount(leaving * allowed.shape[1] + columns, minlength=allowed.numel())
            .view(allowed.shape)
            .to(dtype)
        )

    def walk(self, batch: int, steps: int, generator: torch.Generator | None) -> Tensor:
        """[batch, steps] states, and -1 once a row has stopped."""
        table = self.next()
        states = torch.empty(batch, steps, dtype=torch.int64, device=table.device)
        current, _ = draw(self.first().expand(batch, -1), generator)
        for step in range(steps):
            states[:, step] = current
            column, _ = draw(table[current], generator)
            stopped = (current < 0) | (column == table.shape[1] - 1) if self.stops else current < 0
            current = (column if self.offset is None else current + self.offset + column).masked_fill(stopped, -1)
        return states
