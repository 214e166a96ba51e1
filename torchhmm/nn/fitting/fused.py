"""Runs EM in one CPU kernel, for the commonest model: diagonal Gaussians and dense transitions, with no labels."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchhmm.nn.baum_welch import Parts, Prepared
from torchhmm.nn.emissions.gaussian import Gaussian
from torchhmm.ops.backend import use_fused

# From here on, a sparse table or a matrix product may be quicker.
_MAX_STATES = 128


def suits(parts: Parts, batches: Iterable[Prepared]) -> bool:
    emissions = parts.emissions
    topology = parts.topology
    return (
        type(emissions) is Gaussian
        and emissions.covariance == "diag"
        and not emissions.allow_missing
        and use_fused(parts.backend, emissions.means)
        and parts.durations is None
        and topology.offset is None
        and not topology.stops
        and topology.first.logits.shape[-1] <= _MAX_STATES
        and all(parameter.requires_grad for module in (topology, emissions) for parameter in module.parameters())
        and isinstance(batches, list)
        and all(batch.allowed is None and batch.group.transitions is None for batch in batches)
    )


class FusedEM:
    """The kernel changes the Gaussians where they lie. It keeps the probabilities, until `hand_back`."""

    def __init__(self, parts: Parts, batches: Iterable[Prepared]) -> None:
        from torchhmm.ops.chain.cpu.gaussian_em import GaussianEM, Models

        emissions = parts.emissions
        assert isinstance(emissions, Gaussian)
        self._topology = topology = parts.topology
        self._probs = _as_table(topology.next(), topology.first()).detach().exp()
        self._allowed = _as_table(topology.next.allowed, topology.first.allowed)[0].numpy()
        self._floors = emissions.fixed_floors().numpy()
        shape = (len(self._probs), -1, emissions.num_features)
        models = Models(
            probs=self._probs.numpy(),
            means=emissions.means.detach().view(shape).numpy(),
            log_scales=emissions.log_scales.detach().view(shape).numpy(),
        )
        self._kernel = GaussianEM(
            frames=np.ascontiguousarray(
                np.concatenate([batch.frames.detach().numpy() for batch in batches]), np.float64
            ),
            sizes=np.concatenate([batch.group.live.numpy().sum(1) for batch in batches]),
            weights=np.concatenate([batch.weights.numpy() for batch in batches]),
            models=models,
        )

    def step(self, pseudo_count: float) -> list[float] | None:
        """Each run's log-likelihood before its update; None if this iteration needs the general path."""
        return self._kernel.step(self._allowed, self._floors, pseudo_count)

    def hand_back(self) -> None:
        topology = self._topology
        topology.next.update(self._probs[:, :-1].reshape(topology.next.logits.shape), pseudo_count=0.0)
        topology.first.update(self._probs[:, -1].reshape(topology.first.logits.shape), pseudo_count=0.0)


def _as_table(transitions: Tensor, start: Tensor) -> Tensor:
    """[R, K + 1, K]"""
    states = start.shape[-1]
    return torch.cat([transitions.reshape(-1, states, states), start.reshape(-1, 1, states)], 1)
