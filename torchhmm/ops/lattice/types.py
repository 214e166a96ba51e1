"""The inputs and results of decoding over candidate states."""

from typing import NamedTuple

import torch
from torch import Tensor


class Lattice(NamedTuple):
    """B sequences of N positions in all, each position with its own few candidate states.

    Positions that hold the same symbol share its candidates. All the tensors are on one device, where the work is
    planned too. The meta device has no values to plan with, so for it the first three stay on the CPU.
    """

    lengths: Tensor
    """[B] int64"""
    symbols: Tensor
    """[N] int32: the symbol at each position, sequence after sequence."""
    offsets: Tensor
    """[V + 1] int64: symbol v has candidates offsets[v] to offsets[v + 1], at least one."""
    states: Tensor
    """[E] int32: each candidate's state. Ties go to the earlier candidate, from the last position back."""
    emissions: Tensor
    """[E]: each candidate's score."""

    def to(self, device: torch.device) -> "Lattice":
        return Lattice(
            lengths=self.lengths.to(device),
            symbols=self.symbols.to(device),
            offsets=self.offsets.to(device),
            states=self.states.to(device),
            emissions=self.emissions.to(device),
        )


def candidate_counts(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """[N] each: how many candidates a position has, and where in the lattice they start."""
    firsts = lattice.offsets.index_select(0, lattice.symbols)
    return lattice.offsets[1:].index_select(0, lattice.symbols) - firsts, firsts


class Transitions(NamedTuple):
    """Scores for S states, of which the last is the boundary: START before a sequence, STOP after it.

    Moving to state c after states a, b scores
    `pairs[b, c] + triples[contexts[groups[a], groups[b]], groups[c]]`.
    The G groups keep the second-order table small when states are many, and `contexts` lets all
    the unseen histories share a few of its R rows. A first-order model has R = 0.
    """

    pairs: Tensor
    """[S, S]"""
    groups: Tensor
    """[S] int32"""
    contexts: Tensor
    """[G, G] int32"""
    triples: Tensor
    """[R, G]"""

    @classmethod
    def first_order(cls, pairs: Tensor) -> "Transitions":
        groups = torch.zeros(len(pairs), dtype=torch.int32, device=pairs.device)
        return cls(pairs=pairs, groups=groups, contexts=groups.new_zeros(1, 1), triples=pairs.new_zeros(0, 1))

    @property
    def is_second_order(self) -> bool:
        return len(self.triples) > 0

    def to(self, device: torch.device) -> "Transitions":
        return Transitions(
            pairs=self.pairs.to(device),
            groups=self.groups.to(device),
            contexts=self.contexts.to(device),
            triples=self.triples.to(device),
        )


class LatticePaths(NamedTuple):
    states: Tensor
    """[N] int32: the best path's state at each position; -1 throughout an impossible sequence."""
    scores: Tensor
    """[B]: the best path's score; 0 for an empty sequence."""


class LatticeMarginals(NamedTuple):
    marginals: Tensor
    """[sum of all positions' candidate counts]: each candidate's posterior, position after position."""
    log_partition: Tensor
    """[B]: log of the summed scores of all paths; 0 for an empty sequence."""
