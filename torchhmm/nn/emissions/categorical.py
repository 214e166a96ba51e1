"""Discrete emissions."""

import torch
from torch import Tensor

from torchhmm.nn.distribution import Distributions, given_or_random, seeded
from torchhmm.nn.emissions.base import Emissions
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import LOG_ZERO, in_float64
from torchhmm.ops.semirings import check_count


class Categorical(Emissions):
    """Observations are [B, T] integers below `num_symbols`.

    Args:
        log_probs: [K, V] to start from; by default random, from `seed`.
        allowed: [K, V] bool, a tag dictionary: which symbols each state may emit.
    """

    def __init__(
        self,
        num_states: int,
        num_symbols: int,
        *,
        log_probs: Tensor | None = None,
        allowed: Tensor | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(num_states)
        self.num_symbols = check_count("num_symbols", num_symbols)
        scores = given_or_random("log_probs", log_probs, "[K, V]", (num_states, num_symbols), seeded(seed + 1))
        if allowed is not None:
            check_shape("allowed", allowed, scores.shape, "[K, V]")
            scores = scores.where(allowed.bool(), LOG_ZERO)
        self.table = Distributions("log_probs, within allowed,", scores)

    @property
    def log_probs(self) -> Tensor:
        """[K, V]"""
        return self.table()

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, num_symbols={self.num_symbols}"

    def forward(self, observations: Tensor) -> Tensor:
        if observations.dim() != 2 or observations.is_floating_point():
            found = f"{observations.dtype} of shape {list(observations.shape)}"
            raise ValueError(f"observations must be integers of shape [B, T], got {found}")
        return self.table().T[self._checked(observations)]

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        counts = occupancies.new_zeros(self.num_symbols, self.num_states)
        return {"symbols": counts.index_add_(0, self._checked(frames), occupancies).T.contiguous()}

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        self.table.update(statistics["symbols"], pseudo_count)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        # One sorted list for all states, each taking a unit of it, spares an [N, V] table.
        bounds = in_float64(self.table()).exp().cumsum(1)
        bounds = bounds / bounds[:, -1:] + torch.arange(self.num_states, device=bounds.device).unsqueeze(1)
        chances = torch.rand(states.shape, generator=generator, dtype=torch.float32, device=states.device)
        cells = torch.searchsorted(bounds.flatten(), in_float64(chances) + in_float64(states), right=True)
        return cells.to(states.device) - states * self.num_symbols

    def _checked(self, symbols: Tensor) -> Tensor:
        symbols = symbols.long()
        outside = (symbols < 0) | (symbols >= self.num_symbols)
        if not symbols.is_meta and not torch.compiler.is_compiling() and outside.any():
            raise ValueError(
                f"observations must lie between 0 and {self.num_symbols - 1}, got {int(symbols[outside][0])}"
            )
        return symbols
