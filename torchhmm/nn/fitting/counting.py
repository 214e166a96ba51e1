"""The statistics of rows whose states are all known."""

import torch
from torch import nn

from torchhmm.nn.baum_welch import Parts, Prepared, Statistics
from torchhmm.nn.emissions.base import Emissions


def count(parts: Parts, batch: Prepared, num_states: int) -> Statistics:
    states = batch.group.states
    assert states is not None
    labels = batch.at_frames(states).long()
    if states.dtype is torch.bool or ((labels < 0) | (labels >= num_states)).any():
        raise ValueError(f"counting needs every state, between 0 and {num_states - 1}; for partial labels use fit")
    if parts.durations is not None:
        raise ValueError("a model with durations cannot be counted; pass the states to fit")
    wide = batch.weights.dtype
    occupancies = nn.functional.one_hot(labels, num_states).to(wide)
    sizes = batch.group.live.sum(1)
    stops = sizes.cumsum(0)[sizes > 0]
    is_last = torch.zeros_like(labels, dtype=torch.bool).index_fill_(0, stops - 1, True)
    is_first = is_last.roll(1)
    totals = Statistics(
        start=occupancies[is_first].sum(0),
        transitions=parts.topology.count_moves(labels[~is_last], labels[~is_first], wide),
        end=occupancies[is_last].sum(0),
    )
    if isinstance(parts.emissions, Emissions):
        totals.update(parts.emissions.statistics(batch.frames, occupancies))
    return totals
