"""Lays a lattice out step by step in flat tensors, with no padding.

A *slot* is one sequence at one step; step 0 is START and the last step is STOP. A slot has candidates.
A *node* pairs a candidate with one of the slot before. An *edge* joins node (a, b) to node (b, c).
Sequences are sorted longest first, so those still running at a step are always the first few.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.lattice.types import Lattice, Transitions
from torchhmm.ops.transfer import send

# Sequences are taken in groups of about this many nodes and simultaneous edges, at some 60 bytes each.
_CPU_BUDGET = 1 << 20
_DEVICE_BUDGET = 1 << 24


def expand(counts: Tensor, firsts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """Spell out the ranges `firsts[i]` to `firsts[i] + counts[i]`, whose sizes add up to `total`.

    Returns [total] each: the range that an element belongs to, and the element.
    """
    owners = torch.repeat_interleave(counts, output_size=total)
    shifts = firsts + counts - counts.cumsum(0)
    return owners, shifts.index_select(0, owners).add_(torch.arange(total, device=counts.device))


def candidate_counts(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """[N] each, on the CPU: how many candidates a position has, and where in the lattice they start."""
    firsts = lattice.offsets.index_select(0, lattice.symbols)
    return lattice.offsets[1:].index_select(0, lattice.symbols) - firsts, firsts


class Step(NamedTuple):
    """Where one step's slots, candidates and nodes lie."""

    rows: int
    slots: slice
    candidates: slice
    nodes: slice
    edges: int
    widest: int
    """The most candidates that any of its slots has."""


class Layout:
    """Some of a lattice's non-empty sequences, laid out for the recurrences.

    `rows` [B] picks them, longest first; `starts` [B] is each one's first position in the lattice.
    """

    def __init__(
        self, lattice: Lattice, transitions: Transitions, rows: Tensor, starts: Tensor, counts: Tensor, firsts: Tensor
    ) -> None:
        device = lattice.emissions.device
        lengths = lattice.lengths[rows]
        rows_at = torch.bincount(lengths + 1).flip(0).cumsum(0).flip(0)
        step_starts = rows_at.cumsum(0) - rows_at
        step, row = expand(rows_at, torch.zeros_like(rows_at), int(rows_at.sum()))
        before = step_starts.index_select(0, (step - 1).clamp_(min=0)) + row
        is_word = (step > 0) & (step <= lengths.index_select(0, row))
        position = (starts.index_select(0, row) + step - 1).mul_(is_word)
        count = counts.index_select(0, position).masked_fill_(~is_word, 1)
        self.steps = _steps(rows_at, step, count, before)

        word_slots = is_word.nonzero().squeeze(1)
        self.rows = send(rows, device)
        self.stop_slots = send(step_starts[lengths + 1] + torch.arange(len(rows)), device)
        self.word_slots = send(word_slots, device)
        self.word_positions = send(position.index_select(0, word_slots), device)
        self.word_candidates = self.steps[-1].candidates.stop - 2 * len(rows)
        self.slot_count = send(count, device)
        self.slot_first = self.slot_count.cumsum(0) - self.slot_count
        self.slot_row = send(row, device)
        self._lay_candidates(
            lattice, transitions, send(firsts.index_select(0, position), device), send(is_word, device)
        )
        self._lay_nodes(transitions, send(before, device))

    def _lay_candidates(self, lattice: Lattice, transitions: Transitions, firsts: Tensor, is_word: Tensor) -> None:
        self.candidate_slot, source = expand(self.slot_count, firsts, self.steps[-1].candidates.stop)
        is_boundary = ~is_word.index_select(0, self.candidate_slot)
        boundary = len(transitions.pairs) - 1
        self.candidate_state = lattice.states.index_select(0, source).masked_fill_(is_boundary, boundary)
        self._candidate_emission = lattice.emissions.index_select(0, source).masked_fill_(is_boundary, 0.0)

    def _lay_nodes(self, transitions: Transitions, slot_before: Tensor) -> None:
        before = slot_before.index_select(0, self.candidate_slot)
        self.candidate_nodes = self.slot_count.index_select(0, before)
        self.candidate_first_node = self.candidate_nodes.cumsum(0) - self.candidate_nodes
        self.node_candidate, self.node_previous = expand(
            self.candidate_nodes, self.slot_first.index_select(0, before), self.steps[-1].nodes.stop
        )

        def current(values: Tensor) -> Tensor:
            return values.index_select(0, self.node_candidate)

        def look_up(table: Tensor, keys: Tensor, current_keys: Tensor) -> Tensor:
            cells = (keys * table.shape[1]).index_select(0, self.node_previous).add_(current_keys)
            return table.flatten().index_select(0, cells)

        states = self.candidate_state
        self.node_score = look_up(transitions.pairs, states, current(states)).add_(current(self._candidate_emission))
        if transitions.is_second_order:
            groups = transitions.groups.index_select(0, states)
            self.node_group = current(groups)
            self.node_context = look_up(transitions.contexts, groups, self.node_group).mul_(len(transitions.contexts))

    def node_rows(self, step: Step) -> Tensor:
        """The sequence that each of the step's nodes belongs to."""
        return self.slot_row.index_select(0, self.candidate_slot.index_select(0, self.node_candidate[step.nodes]))


def _steps(rows_at: Tensor, step: Tensor, count: Tensor, before: Tensor) -> list[Step]:
    nodes = count * count.index_select(0, before)
    edges = count * nodes.index_select(0, before)
    last_slots = rows_at.cumsum(0) - 1
    stops = torch.stack([last_slots + 1, *(size.cumsum(0)[last_slots] for size in (count, nodes, edges))], 1)
    widest = torch.zeros_like(rows_at).scatter_reduce_(0, step, count, "amax")
    steps = []
    starts = [0, 0, 0, 0]
    for ends, width in zip(stops.tolist(), widest.tolist(), strict=True):
        slots, candidates, step_nodes = map(slice, starts[:3], ends)
        steps.append(Step(ends[0] - starts[0], slots, candidates, step_nodes, ends[3] - starts[3], width))
        starts = ends
    return steps


def lay_out(lattice: Lattice, transitions: Transitions) -> Iterator[Layout]:
    """The lattice's non-empty sequences, in groups that fit the memory budget."""
    counts, firsts = candidate_counts(lattice)
    lengths = lattice.lengths
    owner = torch.repeat_interleave(lengths, output_size=len(counts))
    nodes = counts * counts.roll(1)
    cost = torch.zeros_like(lengths)
    if transitions.is_second_order:
        cost.scatter_reduce_(0, owner, nodes * counts.roll(2), "amax")
    cost.index_add_(0, owner, nodes)
    order = lengths.argsort(descending=True, stable=True)[: int(lengths.count_nonzero())]
    budget = _CPU_BUDGET if lattice.emissions.is_cpu else _DEVICE_BUDGET
    _, sizes = (cost[order].cumsum(0) // budget).unique_consecutive(return_counts=True)
    starts = lengths.cumsum(0) - lengths
    for rows in order.split_with_sizes(sizes.tolist()):
        yield Layout(lattice, transitions, rows, starts[rows], counts, firsts)
