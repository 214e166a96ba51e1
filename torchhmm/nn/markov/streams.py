"""Smoothing and decoding of a stream that never ends, with a fixed delay."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.nn.markov.layouts import Data
from torchhmm.ops.chain.dispatch import beliefs_of
from torchhmm.ops.chain.inputs import Chain
from torchhmm.ops.chain.moves import Moves
from torchhmm.ops.chain.torch_path.filtering import predict
from torchhmm.ops.numerics import LOG_ZERO, finite_or_zero

_MOVES_PER_CHUNK = 1 << 22


class Delayed(NamedTuple):
    """What a stream has settled of its next n positions.

    Attributes:
        marginals: [B, n, K], each state's probability, given the observations up to `lag` positions later.
        paths: [B, n], the position's state on the best path through those same observations.
    """

    marginals: Tensor
    paths: Tensor


class Chunk(NamedTuple):
    chain: Chain
    """In float64, and with plain Markov states."""
    history: Tensor | None
    """The latest frames, for an emission model that reads them."""


class _Waiting(NamedTuple):
    """[B, n, K] each, for the positions that are not yet settled."""

    emissions: Tensor
    summed: Tensor
    """The log-probability of each state, given the observations up to there."""
    best: Tensor
    """The score of the best prefix that ends in each state."""


class FixedLagStream:
    """Made by `HMM.stream`. Its memory does not grow with the length of the stream."""

    def __init__(self, read: Callable[[Data, Tensor | None], Chunk], num_states: int, lag: int, backend: str) -> None:
        self._read = read
        self._num_states = num_states
        self._lag = lag
        self._backend = backend
        self._chunk: Chunk | None = None
        self._predictions: list[Tensor] = []
        self._waiting: _Waiting | None = None

    @torch.no_grad()
    def push(self, observations: Data) -> Delayed:
        """Takes the next observations of each row, and gives the results for the positions that are now `lag` old."""
        chunk = self._read(observations, None if self._chunk is None else self._chunk.history)
        chain = chunk.chain
        if self._waiting is None:
            assert chain.start is not None
            self._predictions = [chain.start.expand(len(chain.emissions), -1)] * 2
            self._waiting = _Waiting(*[chain.emissions[:, :0]] * 3)
        if len(chain.emissions) != len(self._waiting.emissions):
            raise ValueError(f"the stream has {len(self._waiting.emissions)} rows, but got {len(chain.emissions)}")
        self._chunk = chunk
        arrived = _Waiting(chain.emissions, self._advance(chain, is_max=False), self._advance(chain, is_max=True))
        self._waiting = _Waiting(*(torch.cat(pair, 1) for pair in zip(self._waiting, arrived, strict=True)))
        return self._settle(max(self._waiting.emissions.shape[1] - self._lag, 0))

    @torch.no_grad()
    def flush(self) -> Delayed:
        """Gives the results for the last positions, and makes the stream ready to begin again."""
        if self._waiting is None:
            return Delayed(torch.empty(0, 0, self._num_states), torch.empty(0, 0, dtype=torch.int64))
        results = self._settle(self._waiting.emissions.shape[1])
        self._waiting = None
        self._chunk = None
        return results

    def _advance(self, chain: Chain, is_max: bool) -> Tensor:
        which = 1 if is_max else 0
        beliefs = beliefs_of(chain, self._backend, self._predictions[which], is_max=is_max, as_logs=True)
        if chain.emissions.shape[1]:
            moves = Moves(chain)
            self._predictions[which] = predict(moves, moves.table, beliefs.last, is_max)
        return beliefs.by_position

    def _settle(self, count: int) -> Delayed:
        waiting = self._waiting
        assert waiting is not None
        summed = waiting.summed[:, :count] + self._futures(count, is_max=False)
        best = waiting.best[:, :count] + self._futures(count, is_max=True)
        self._waiting = _Waiting(*(values[:, count:].clone() for values in waiting))
        marginals = (summed - finite_or_zero(summed.logsumexp(2, keepdim=True))).exp()
        scores, paths = best.unflatten(2, (self._num_states, -1)).amax(3).max(2)
        return Delayed(marginals.unflatten(2, (self._num_states, -1)).sum(3), paths.where(scores > LOG_ZERO, -1))

    def _futures(self, count: int, is_max: bool) -> Tensor:
        """[B, count, K]: the scores of the next `lag` observations after each state, at the oldest positions."""
        assert self._waiting is not None
        assert self._chunk is not None
        emissions = self._waiting.emissions
        batch, steps, states = emissions.shape
        chain = self._chunk.chain
        moves = Moves(chain._replace(transitions=chain.transitions.T))
        futures = emissions.new_zeros(batch, count, states)
        size = max(_MOVES_PER_CHUNK // (moves.table.numel() * max(batch, 1)), 1)
        for first in range(0, count, size):
            for distance in range(min(self._lag, steps - first - 1), 0, -1):
                stop = min(first + size, count, steps - distance)
                later = futures[:, first:stop] + emissions[:, first + distance : stop + distance]
                futures[:, first:stop] = predict(moves, moves.table, later.flatten(0, 1), is_max).view_as(later)
        return futures
