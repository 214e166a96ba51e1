"""Small random chains of every kind, and their answers by enumeration."""

import math

import torch
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.support.oracles import chain_paths, posterior, random_scores
from torchhmm import Banded


@st.composite
def chains(draw):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 10**6)))
    batch, steps, states = draw(st.integers(0, 4)), draw(st.integers(0, 5)), draw(st.integers(1, 3))
    style = draw(st.sampled_from(["plain", "ties", "sparse", "wide"]))
    dtype = draw(st.sampled_from([torch.float32, torch.float64]))
    lead = draw(st.sampled_from([(), (batch, max(steps - 1, 0))]))
    shapes = [(batch, steps, states), (*lead, states, states), (states,), (states,)]
    emissions, transitions, start, end = (random_scores(generator, style, *shape).to(dtype) for shape in shapes)
    if draw(st.integers(0, 3)) == 0:
        band = (*draw(st.sampled_from([(), (batch,)])), states, draw(st.integers(1, 3)))
        transitions = Banded(random_scores(generator, style, *band).to(dtype), draw(st.integers(-1, 1)))
    lengths = torch.randint(0, steps + 1, (batch,), generator=generator).maximum(
        torch.tensor(draw(st.integers(0, steps)))
    )
    mask = torch.rand(batch, steps, generator=generator) < draw(st.sampled_from([0.7, 1.0]))
    live = mask & (torch.arange(steps) < lengths[:, None])
    emissions[~live] = math.nan
    return {
        "emissions": emissions,
        "transitions": transitions,
        "lengths": lengths,
        "start": start,
        "end": end,
        "mask": mask,
    }


def rows_of(chain):
    """Per row: its live positions, and all its paths."""
    for row, emissions in enumerate(chain["emissions"]):
        positions = [t for t in range(chain["lengths"][row]) if chain["mask"][row, t]]
        transitions = chain["transitions"]
        if isinstance(transitions, Banded):
            transitions = dense(
                transitions.scores if transitions.scores.dim() == 2 else transitions.scores[row], transitions.offset
            )
        elif transitions.dim() == 4:
            transitions = transitions[row]
        yield positions, chain_paths(emissions, transitions, chain["start"], chain["end"], positions)


def enumerated(chain):
    """Marginals, per-position transition counts, start and end counts, and log-partitions."""
    batch, steps, states = chain["emissions"].shape
    marginals = torch.zeros(batch, steps, states, dtype=torch.float64)
    moves = marginals.new_zeros(batch, max(steps - 1, 0), states, states)
    starts, ends, totals = (
        marginals.new_zeros(batch, states),
        marginals.new_zeros(batch, states),
        marginals.new_zeros(batch),
    )
    for row, (positions, scored) in enumerate(rows_of(chain)):
        totals[row], paths = posterior(scored)
        for path, probability in paths if positions else []:
            marginals[row, positions, list(path)] += probability
            moves[row, [t - 1 for t in positions[1:]], list(path[:-1]), list(path[1:])] += probability
            starts[row, path[0]] += probability
            ends[row, path[-1]] += probability
    return marginals, moves, starts, ends, totals


def close(actual, expected):
    tolerance = 2e-5 if actual.dtype == torch.float32 else 1e-10
    assert_close(actual.double(), expected, rtol=tolerance, atol=tolerance)


def band_cells(states, width, offset):
    return [(i, d, i + offset + d) for i in range(states) for d in range(width) if 0 <= i + offset + d < states]


def dense(band, offset):
    table = band.new_full((len(band), len(band)), -math.inf)
    for i, d, j in band_cells(*band.shape, offset):
        table[i, j] = band[i, d]
    return table


def in_layout_of(chain, moves, per_row):
    """Counts [B, T-1, K, K] laid out as the chain's transitions, keeping shared ones `per_row` or not."""
    given = chain["transitions"]
    if isinstance(given, Banded):
        totals, given = moves.sum(1), given.scores
        moves = totals.new_zeros(len(totals), *given.shape[-2:])
        for i, d, j in band_cells(*given.shape[-2:], chain["transitions"].offset):
            moves[:, i, d] = totals[:, i, j]
    elif given.dim() == 2:
        moves = moves.sum(1)
    return moves.sum(0) if given.dim() == 2 and not per_row else moves


def tracked(chain):
    scores = [chain[name] for name in ("emissions", "transitions", "start", "end")]
    return [getattr(given, "scores", given).requires_grad_() for given in scores]
