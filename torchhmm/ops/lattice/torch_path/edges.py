"""The edges of a layout. All of them would not fit in memory, so they are spelt out for a few steps at a time."""

from typing import NamedTuple

from torch import Tensor

from torchhmm.ops.lattice.torch_path.layout import Layout, Step
from torchhmm.ops.lattice.types import Transitions
from torchhmm.ops.segments import expand

# Small steps share their operator calls, in runs of up to this many edges.
_CPU_RUN_EDGES = 1 << 18
_DEVICE_RUN_EDGES = 1 << 22


class Edges(NamedTuple):
    targets: Tensor
    """The node that each enters, counted from the first of these edges' nodes."""
    sources: Tensor
    """The node that each leaves."""
    scores: Tensor | None
    """The second-order score of each; None in a first-order model."""


class _Run(NamedTuple):
    """Consecutive steps whose edges are spelt out together."""

    nodes: slice
    edges: slice


class EdgeTable:
    """Gives the edges of one step after another, and keeps those of the latest run of steps."""

    def __init__(self, layout: Layout, transitions: Transitions) -> None:
        self.layout = layout
        self.transitions = transitions
        self._runs = _runs_of(layout.steps, _CPU_RUN_EDGES if layout.node_score.is_cpu else _DEVICE_RUN_EDGES)
        self._latest_run: _Run | None = None
        self._latest_edges: Edges | None = None

    def into(self, index: int) -> Edges:
        """The edges that enter a step."""
        step = self.layout.steps[index]
        run = self._runs[index]
        if self._latest_edges is None or self._latest_run != run:
            self._latest_edges = self._spell_out(run)
            self._latest_run = run
        edges = self._latest_edges
        if run.edges == step.edges:
            return edges
        part = slice(step.edges.start - run.edges.start, step.edges.stop - run.edges.start)
        return Edges(
            targets=edges.targets[part] - (step.nodes.start - run.nodes.start),
            sources=edges.sources[part],
            scores=None if edges.scores is None else edges.scores[part],
        )

    def _spell_out(self, run: _Run) -> Edges:
        layout = self.layout
        previous = layout.node_previous[run.nodes]
        targets, sources = expand(
            layout.candidate_nodes.index_select(0, previous),
            layout.candidate_first_node.index_select(0, previous),
            run.edges.stop - run.edges.start,
        )
        if not self.transitions.is_second_order:
            return Edges(targets=targets, sources=sources, scores=None)
        cells = layout.node_context.index_select(0, sources)
        cells += layout.node_group[run.nodes].index_select(0, targets)
        scores = self.transitions.triples.flatten().index_select(0, cells)
        return Edges(targets=targets, sources=sources, scores=scores)


def _runs_of(steps: list[Step], budget: int) -> list[_Run]:
    """The run that each step belongs to."""
    runs: list[_Run] = []
    first = 0
    for stop in range(1, len(steps) + 1):
        if stop == len(steps) or steps[stop].edges.stop - steps[first].edges.start > budget:
            run = _Run(
                nodes=slice(steps[first].nodes.start, steps[stop - 1].nodes.stop),
                edges=slice(steps[first].edges.start, steps[stop - 1].edges.stop),
            )
            runs += [run] * (stop - first)
            first = stop
    return runs
