"""Cuts a batch into groups of rows of similar length, so that time follows the frames and not the padding."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.nn.markov.layouts import Rows
from torchhmm.ops.tracing import can_read, is_transformed

# Less padding than this costs less than another call.
_FREE_PADDING = 20_000


class Group(NamedTuple):
    """Some rows, padded to the longest of them."""

    observations: Tensor
    live: Tensor
    states: Tensor | None
    transitions: Tensor | None
    numbers: Tensor | None
    """Which rows of the batch these are; None if they are all of them."""

    def select(self, by_row: Tensor) -> Tensor:
        return by_row if self.numbers is None else by_row[self.numbers.to(by_row.device)]


class Groups(NamedTuple):
    members: list[Group]
    batch: int
    steps: int

    def by_row(self, results: Sequence[Tensor]) -> Tensor:
        """[B, ...] from each group's results."""
        if len(results) == 1:
            return results[0]
        numbers = torch.cat([group.numbers for group in self.members if group.numbers is not None])
        return torch.cat(list(results))[numbers.argsort().to(results[0].device)]

    def by_position(self, results: Sequence[Tensor], padding: int = 0) -> Tensor:
        """[B, T, ...] from each group's results."""
        if len(results) == 1 and results[0].shape[1] == self.steps:
            return results[0]
        padded = results[0].new_full((self.batch, self.steps, *results[0].shape[2:]), padding)
        for group, result in zip(self.members, results, strict=True):
            rows = slice(None) if group.numbers is None else group.numbers.to(result.device)
            padded[rows, : result.shape[1]] = result
        return padded


def groups_of(rows: Rows, device: torch.device, *, may_cut: bool = True) -> Groups:
    """The groups are on `device`."""
    if rows.sizes is not None:
        sizes = rows.sizes
        steps = int(sizes.max(initial=0))
    else:
        batch, steps = rows.live.shape
        if not may_cut or not _is_worth_measuring(rows.live):
            return Groups(
                [_moved(Group(rows.observations, rows.live, rows.states, rows.transitions, None), device)], batch, steps
            )
        live = rows.live.numpy()
        sizes = np.where(live.any(1), steps - live[:, ::-1].argmax(1), 0)
    cuts = _rows_by_length(sizes) if may_cut else [np.arange(len(sizes))]
    members = []
    for numbers in cuts:
        longest = int(sizes[numbers].max(initial=0))
        chosen = torch.from_numpy(numbers) if len(cuts) > 1 else None
        group = _from_padded(rows, chosen, longest) if rows.sizes is None else _from_stacked(rows, chosen, longest)
        members.append(_moved(group, device))
    return Groups(members, len(sizes), steps)


def _is_worth_measuring(live: Tensor) -> bool:
    """A GPU is not asked for the lengths, since the host would have to wait."""
    return can_read(live) and not is_transformed() and live.is_cpu and live.numel() > _FREE_PADDING


def _rows_by_length(sizes: np.ndarray) -> list[np.ndarray]:
    """Longest first. A group ends where the rows are less than half its length, unless all the rest are cheap."""
    waiting = np.argsort(-sizes, kind="stable")
    cuts = []
    while len(waiting):
        longest = sizes[waiting[0]]
        frames = sizes[waiting].sum()
        is_cheap = longest * len(waiting) - frames <= max(frames, _FREE_PADDING)
        count = len(waiting) if is_cheap else int((2 * sizes[waiting] >= longest).sum())
        cuts.append(np.sort(waiting[:count]))
        waiting = waiting[count:]
    return cuts or [waiting]


def _from_padded(rows: Rows, numbers: Tensor | None, steps: int) -> Group:
    chosen = slice(None) if numbers is None else numbers
    return Group(
        observations=rows.observations[:, :steps][chosen],
        live=rows.live[:, :steps][chosen],
        states=None if rows.states is None else rows.states[:, :steps][chosen],
        transitions=None if rows.transitions is None else rows.transitions[:, : max(steps - 1, 0)][chosen],
        numbers=numbers,
    )


def _from_stacked(rows: Rows, numbers: Tensor | None, steps: int) -> Group:
    assert rows.sizes is not None
    sizes = torch.from_numpy(rows.sizes).long()
    firsts = sizes.cumsum(0) - sizes
    if numbers is not None:
        sizes = sizes[numbers]
        firsts = firsts[numbers]
    positions = torch.arange(steps, device="cpu")
    exists = positions < sizes.unsqueeze(1)
    is_everything = numbers is None and exists.numel() == len(rows.live)

    def padded(values: Tensor) -> Tensor:
        if is_everything:
            return values.unflatten(0, exists.shape)
        return values[((firsts.unsqueeze(1) + positions) * exists).to(values.device)]

    return Group(
        observations=padded(rows.observations),
        live=padded(rows.live) & exists.to(rows.live.device),
        states=None if rows.states is None else padded(rows.states),
        transitions=None if rows.transitions is None else padded(rows.transitions)[:, 1:],
        numbers=numbers,
    )


def _moved(group: Group, device: torch.device) -> Group:
    observations = group.observations
    if device.type == "mps" and observations.dtype is torch.float64:
        observations = observations.float()
    return Group(
        observations=observations.to(device),
        live=group.live.to(device),
        states=None if group.states is None else group.states.to(device),
        transitions=None if group.transitions is None else group.transitions.to(device),
        numbers=group.numbers,
    )
