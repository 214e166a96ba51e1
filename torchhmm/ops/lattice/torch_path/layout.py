"""Lays a lattice out step by step in flat tensors, with no padding. The work is done on the lattice's own device.

A *slot* is one position of one sequence, counting its START and its STOP. A slot has candidates. A *node* pairs a
candidate with one of the slot before. An *edge* joins node (a, b) to node (b, c). Step 0 holds the STARTs, step 1 the
slots after those, and so on.

Long sequences are *folded*, as in `chain.torch_path.folding`: after `PIECE_STEPS` steps they go on from step 1 again.
Their pieces then run side by side, in sweeps that repeat until each piece starts where the one before it ended.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.lattice.types import Lattice, Transitions, candidate_counts
from torchhmm.ops.numerics import LONG_ROW, PIECE_STEPS
from torchhmm.ops.segments import expand, range_sums, within_budget
from torchhmm.ops.transfer import send

# Sequences are taken in groups of about this many nodes and simultaneous edges, at some 60 bytes each.
_CPU_BUDGET = 1 << 20
_DEVICE_BUDGET = 1 << 24
# With more edges than this in a step, arithmetic costs more than operator calls, and folding would only add to it.
_CPU_STEP_EDGES = 1 << 11
_DEVICE_STEP_EDGES = 1 << 19


class Group(NamedTuple):
    """Some of a lattice's non-empty sequences, longest first."""

    rows: Tensor
    """[R]"""
    starts: Tensor
    """[R]: each one's first position in the lattice."""
    counts: Tensor
    """[N]: the number of candidates at each position of the whole lattice."""
    firsts: Tensor
    """[N]: the first of those candidates."""
    is_folded: bool

    def unfolded(self) -> "Group":
        return Group(rows=self.rows, starts=self.starts, counts=self.counts, firsts=self.firsts, is_folded=False)


class Step(NamedTuple):
    """Where one step's slots, candidates, nodes and edges lie."""

    slots: slice
    candidates: slice
    nodes: slice
    edges: slice
    widest: int
    """The most candidates that any of its slots has."""

    @property
    def size(self) -> int:
        return self.slots.stop - self.slots.start


class _Slots(NamedTuple):
    """A group's S slots, in the order of their steps."""

    step: Tensor
    """[S]"""
    row: Tensor
    """[S]: the slot's sequence, as an index into the group."""
    place: Tensor
    """[S]: its place in that sequence, where START is 0."""
    before: Tensor
    """[S]: the slot before it. For a START, that is the slot itself."""
    sizes: Tensor
    """[steps]: the number of slots in each step."""


def _plain_slots(lengths: Tensor) -> _Slots:
    """Step i holds place i of every sequence that is long enough."""
    stops_by_step = torch.bincount(lengths + 1)
    sizes = stops_by_step.flip(0).cumsum(0).flip(0)
    step, row = expand(sizes, torch.zeros_like(sizes), int(sizes.sum()))
    first_of_step = sizes.cumsum(0) - sizes
    before = first_of_step.index_select(0, (step - 1).clamp_(min=0)) + row
    return _Slots(step=step, row=row, place=step, before=before, sizes=sizes)


def _folded_slots(lengths: Tensor) -> _Slots:
    """The slots are first listed sequence after sequence, and then sorted by step."""
    row, place = expand(lengths + 2, torch.zeros_like(lengths), int(lengths.sum()) + 2 * len(lengths))
    folded_place = (place - 1) % PIECE_STEPS + 1
    step, order = folded_place.where(place > 0, 0).sort(stable=True)
    listed_before = (order - 1).where(step > 0, order)
    before = order.argsort().index_select(0, listed_before)
    return _Slots(step=step, row=row[order], place=place[order], before=before, sizes=torch.bincount(step))


class Layout:
    """A group of sequences, laid out for the recurrences.

    An attribute's prefix says what indexes it: `slot_count` has an entry for each slot, and `node_score` for each node.
    A *word* is a slot that is neither START nor STOP.
    """

    steps: list[Step]
    widest: int
    """The most candidates that any slot has."""
    rows: Tensor
    """The group's sequences in the lattice."""
    stop_slots: Tensor
    """The STOP of each of those sequences."""
    word_slots: Tensor
    word_positions: Tensor
    """Each word's position in the lattice."""
    word_candidates: int
    """How many candidates the words have in all."""
    slot_count: Tensor
    """How many candidates the slot has."""
    slot_first: Tensor
    """The first of them."""
    slot_row: Tensor
    slot_before: Tensor
    candidate_slot: Tensor
    candidate_state: Tensor
    candidate_nodes: Tensor
    """How many nodes the candidate has: one for each candidate of the slot before."""
    candidate_first_node: Tensor
    node_candidate: Tensor
    node_previous: Tensor
    """The node's candidate in the slot before."""
    node_score: Tensor
    """The first-order move between the node's two candidates, plus the emission of the later one."""
    node_group: Tensor
    """In a second-order model: the group of the later candidate's state, which is a column of `triples`."""
    node_context: Tensor
    """In a second-order model: where the row for moves out of the node starts in the flattened `triples`."""

    def __init__(self, lattice: Lattice, transitions: Transitions, group: Group) -> None:
        device = lattice.emissions.device
        lengths = lattice.lengths.index_select(0, group.rows)
        slots = _folded_slots(lengths) if group.is_folded else _plain_slots(lengths)
        slot_length = lengths.index_select(0, slots.row)
        is_word = (slots.place > 0) & (slots.place <= slot_length)
        is_boundary = ~is_word
        position = (group.starts.index_select(0, slots.row) + slots.place - 1).masked_fill_(is_boundary, 0)
        count = group.counts.index_select(0, position).masked_fill_(is_boundary, 1)
        self.is_folded = group.is_folded
        self.steps = _steps(slots, count)
        self.widest = max(step.widest for step in self.steps)

        word_slots = is_word.nonzero().squeeze(1)
        stop_slots = (slots.place > slot_length).nonzero().squeeze(1)
        self.stop_slots = send(stop_slots[slots.row.index_select(0, stop_slots).argsort()], device)
        self.rows = send(group.rows, device)
        self.word_slots = send(word_slots, device)
        self.word_positions = send(position.index_select(0, word_slots), device)
        self.word_candidates = self.steps[-1].candidates.stop - 2 * len(lengths)
        self.slot_count = send(count, device)
        self.slot_first = self.slot_count.cumsum(0) - self.slot_count
        self.slot_row = send(slots.row, device)
        self.slot_before = send(slots.before, device)
        firsts = send(group.firsts.index_select(0, position), device)
        self._lay_candidates(lattice, transitions, firsts, send(is_word, device))
        self._lay_nodes(transitions)

    def _lay_candidates(self, lattice: Lattice, transitions: Transitions, firsts: Tensor, is_word: Tensor) -> None:
        self.candidate_slot, source = expand(self.slot_count, firsts, self.steps[-1].candidates.stop)
        is_boundary = ~is_word.index_select(0, self.candidate_slot)
        boundary = len(transitions.pairs) - 1
        self.candidate_state = lattice.states.index_select(0, source).masked_fill_(is_boundary, boundary)
        self._candidate_emission = lattice.emissions.index_select(0, source).masked_fill_(is_boundary, 0.0)

    def _lay_nodes(self, transitions: Transitions) -> None:
        before = self.slot_before.index_select(0, self.candidate_slot)
        self.candidate_nodes = self.slot_count.index_select(0, before)
        self.candidate_first_node = self.candidate_nodes.cumsum(0) - self.candidate_nodes
        self.node_candidate, self.node_previous = expand(
            self.candidate_nodes, self.slot_first.index_select(0, before), self.steps[-1].nodes.stop
        )

        states = self.candidate_state
        moves = self._look_up(transitions.pairs, states, states.index_select(0, self.node_candidate))
        self.node_score = moves.add_(self._candidate_emission.index_select(0, self.node_candidate))
        if transitions.is_second_order:
            groups = transitions.groups.index_select(0, states)
            self.node_group = groups.index_select(0, self.node_candidate)
            contexts = self._look_up(transitions.contexts, groups, self.node_group)
            self.node_context = contexts.mul_(len(transitions.contexts))

    def _look_up(self, table: Tensor, row_of_candidate: Tensor, column_of_node: Tensor) -> Tensor:
        """For each node, the table's entry in the row of the node's previous candidate."""
        cells = (row_of_candidate * table.shape[1]).index_select(0, self.node_previous).add_(column_of_node)
        return table.flatten().index_select(0, cells)

    def node_slots(self, step: Step) -> Tensor:
        """The slot of each of the step's nodes, counted from the step's first."""
        return self.candidate_slot.index_select(0, self.node_candidate[step.nodes]).sub_(step.slots.start)


def _steps(slots: _Slots, count: Tensor) -> list[Step]:
    """From each slot's `count` of candidates. The sizes of all the steps come to the host in one copy."""
    nodes = count * count.index_select(0, slots.before)
    edges = count * nodes.index_select(0, slots.before)
    ends = slots.sizes.cumsum(0)
    widest = torch.zeros_like(ends).scatter_reduce_(0, slots.step, count, "amax")
    table = torch.stack([slots.sizes, *(range_sums(size, ends) for size in (count, nodes, edges)), widest], 1)
    steps = []
    first_slot = first_candidate = first_node = first_edge = 0
    for slot_count, candidate_count, node_count, edge_count, width in table.tolist():
        step = Step(
            slots=slice(first_slot, first_slot + slot_count),
            candidates=slice(first_candidate, first_candidate + candidate_count),
            nodes=slice(first_node, first_node + node_count),
            edges=slice(first_edge, first_edge + edge_count),
            widest=width,
        )
        steps.append(step)
        first_slot += slot_count
        first_candidate += candidate_count
        first_node += node_count
        first_edge += edge_count
    return steps


def group_sequences(lattice: Lattice, transitions: Transitions, copies: int = 1) -> Iterator[Group]:
    """The lattice's non-empty sequences, in groups that fit the memory budget. No group mixes long and short ones.

    `copies` says how many paths each node will hold.
    """
    counts, firsts = candidate_counts(lattice)
    lengths = lattice.lengths
    ends = lengths.cumsum(0)
    starts = ends - lengths
    nodes = counts * counts.roll(1)
    edges = nodes * counts.roll(2) if transitions.is_second_order else nodes
    row_of_position = torch.repeat_interleave(lengths, output_size=len(counts))
    most_edges_at_once = torch.zeros_like(lengths).scatter_reduce_(0, row_of_position, edges, "amax")
    cost = (most_edges_at_once + range_sums(nodes, ends)) * copies
    order = lengths.argsort(descending=True, stable=True)[: int(lengths.count_nonzero())]
    long_rows, short_rows = order.tensor_split([int((lengths >= LONG_ROW).sum())])
    budget = _CPU_BUDGET if lattice.emissions.is_cpu else _DEVICE_BUDGET
    step_budget = _CPU_STEP_EDGES if lattice.emissions.is_cpu else _DEVICE_STEP_EDGES

    if len(long_rows):
        row_edges = range_sums(edges, ends)
        for rows in long_rows.split_with_sizes(within_budget(cost[long_rows], budget)):
            most_edges = min(step_budget * int(lengths[rows[0]]), budget * PIECE_STEPS)
            is_folded = int(row_edges[rows].sum()) <= most_edges and not lattice.emissions.is_meta
            yield Group(rows=rows, starts=starts[rows], counts=counts, firsts=firsts, is_folded=is_folded)
    for rows in short_rows.split_with_sizes(within_budget(cost[short_rows], budget)):
        yield Group(rows=rows, starts=starts[rows], counts=counts, firsts=firsts, is_folded=False)
