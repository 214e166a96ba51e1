"""Slow, obvious answers to compare the library with."""

import itertools
import math

import torch
from torch.utils._python_dispatch import TorchDispatchMode


def enumerate_paths(states, length, score):
    """Every path with its score, best first; ties as the library breaks them."""
    scored = [(path, score(path)) for path in itertools.product(range(states), repeat=length)]
    return sorted(scored, key=lambda item: (-item[1], item[0][::-1]))


def posterior(scored):
    """The log-partition, and every path with its probability."""
    peak = scored[0][1]
    if peak == -math.inf:
        return peak, []
    total = peak + math.log(math.fsum(math.exp(score - peak) for _, score in scored))
    return total, [(path, math.exp(score - total)) for path, score in scored]


def chain_paths(emissions, transitions, start, end, positions):
    """One row: `emissions` [T, K], `transitions` [K, K] or [T-1, K, K], and the positions that count."""
    shared = transitions.dim() == 2
    emissions, transitions, start, end = (scores.tolist() for scores in (emissions, transitions, start, end))

    def score(path):
        if not path:
            return 0.0
        total = start[path[0]] + end[path[-1]] + sum(emissions[t][k] for t, k in zip(positions, path, strict=True))
        for t, i, j in zip(positions[1:], path, path[1:], strict=False):
            total += (transitions if shared else transitions[t - 1])[i][j]
        return total

    return enumerate_paths(len(start), len(positions), score)


def second_order_paths(emissions, transitions, positions):
    boundary = len(transitions) - 1
    emissions, transitions = emissions.tolist(), transitions.tolist()

    def score(path):
        if not path:
            return 0.0
        framed = [boundary, boundary, *path, boundary]
        total = sum(transitions[a][b][c] for a, b, c in zip(framed, framed[1:], framed[2:], strict=False))
        return total + sum(emissions[t][k] for t, k in zip(positions, path, strict=True))

    return enumerate_paths(boundary, len(positions), score)


def padded_path(scored, positions, steps):
    path, score = scored
    padded = [-1] * steps
    if score > -math.inf:
        for position, state in zip(positions, path, strict=True):
            padded[position] = state
    return padded


def random_scores(generator, style, *shape):
    """`ties` are small whole numbers; `sparse` has log-zeros; `wide` spans thousands."""
    scores = torch.randn(shape, generator=generator)
    if style == "ties":
        scores = scores.round()
    if style == "wide":
        scores = (scores * 3).round() * 1000 + (torch.randn(shape, generator=generator) * 4).round() / 4
    if style in ("sparse", "wide"):
        scores[torch.rand(shape, generator=generator) < 0.25] = -math.inf
    return scores


class CallCounter(TorchDispatchMode):
    """Counts operator calls, and those among them that would make a GPU's host wait for a value."""

    READS = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "bincount", "is_nonzero")

    def __init__(self):
        super().__init__()
        self.calls = self.reads = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.calls += 1
        self.reads += any(name in str(operator) for name in self.READS)
        return operator(*args, **(kwargs or {}))
