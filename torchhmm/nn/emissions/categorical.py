"""Emissions of discrete symbols."""

import torch
from torch import Tensor

from torchhmm.nn.distribution import Distributions, Values, log_probs_or_random, seeded_generator
from torchhmm.nn.emissions.base import Emissions, Start
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import LOG_ZERO, in_float64
from torchhmm.ops.semirings import check_count
from torchhmm.ops.tracing import can_read, is_transformed

_MAX_COORDINATES = 4


class Categorical(Emissions):
    """Emissions for an `HMM` whose observations are [B, T] integers: each state has a distribution over symbols.

    Args:
        num_states: K, the HMM's number of states.
        num_symbols: V. The symbols are 0 to V - 1.
        log_probs: [K, V] log-probabilities to start from; random by default. Rows are normalised for you, and
            a -inf stays impossible through any training.
        allowed: [K, V] bool, a tag dictionary: which symbols each state may emit. By default, all.
        seed: decides the random start. Torch's global generator is not touched.
        allow_missing: NaN, or a negative symbol, means that nothing was observed.

    Raises:
        ValueError: if a shape is wrong, or a state is left with no symbol to emit.

    Example:
        >>> import torch
        >>> from torchhmm.nn import HMM, Categorical
        >>> allowed = torch.tensor([[True, True, False], [False, False, True]])
        >>> hmm = HMM(2, Categorical(2, 3, allowed=allowed))
        >>> hmm.decode(torch.tensor([[0, 2, 1]])).paths
        tensor([[0, 1, 0]])
    """

    _is_random = False

    def __init__(
        self,
        num_states: int,
        num_symbols: int,
        *,
        log_probs: Values | None = None,
        allowed: Tensor | None = None,
        seed: int = 0,
        allow_missing: bool = False,
    ) -> None:
        super().__init__(num_states)
        self.num_symbols = check_count("num_symbols", num_symbols)
        self.allow_missing = allow_missing
        self._is_random = log_probs is None
        # The HMM draws its transitions from `seed` itself, and the two must differ.
        generator = seeded_generator(seed + 1)
        scores = log_probs_or_random("log_probs", log_probs, "[K, V]", (num_states, num_symbols), generator)
        if allowed is not None:
            check_shape("allowed", allowed, scores.shape, "[K, V]")
            scores = scores.to(allowed.device) if allowed.is_meta else scores
            scores = scores.where(allowed.to(scores.device, torch.bool), LOG_ZERO)
        self.table = Distributions("log_probs, within allowed,", scores)

    @property
    def log_probs(self) -> Tensor:
        """[K, V]: log P(symbol v | state k)."""
        return self.table()

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def needs_start(self) -> bool:
        logits = self.table.logits
        first_values = self.table._starting_values
        return self._is_random and first_values is not None and torch.equal(first_values["logits"].to(logits), logits)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, num_symbols={self.num_symbols}"

    def forward(self, observations: Tensor) -> Tensor:
        """The log-probability of each symbol under each state, in O(K·V + B·T·K) time. Differentiable.

        Args:
            observations: [B, T] whole numbers from 0 to V - 1.

        Returns:
            [B, T, K] log-probabilities.

        Raises:
            ValueError: if the observations have another shape, or a symbol is out of range.

        Example:
            >>> import torch
            >>> from torchhmm.nn import Categorical
            >>> emissions = Categorical(2, 2, log_probs=torch.tensor([[0.9, 0.1], [0.4, 0.6]]).log())
            >>> emissions(torch.tensor([[1]])).detach().exp()
            tensor([[[0.1000, 0.6000]]])
        """
        if observations.dim() != 2:
            raise ValueError(f"observations must be integers of shape [B, T], got {list(observations.shape)}")
        table = self.table().T
        if self.allow_missing:
            table = torch.cat([table, torch.zeros_like(table[:1])])
        return table[self._checked(observations)]

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        counts = occupancies.new_zeros(self.num_symbols + 1, self.num_states)
        counts.index_add_(0, self._checked(frames), occupancies)
        return {"symbols": counts[:-1].T.contiguous()}

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        self.table.update(statistics["symbols"], pseudo_count)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        # State k's cumulative probabilities are moved to the range from k to k + 1. One sorted list then serves
        # all the states, which spares an [N, V] table.
        cumulative = in_float64(self.table()).exp().cumsum(1)
        offsets = torch.arange(self.num_states, device=cumulative.device).unsqueeze(1)
        bounds = cumulative / cumulative[:, -1:] + offsets
        uniform = torch.rand(states.shape, generator=generator, dtype=torch.float32, device=states.device)
        cells = torch.searchsorted(bounds.flatten(), in_float64(uniform) + in_float64(states), right=True)
        return cells.to(states.device) - states * self.num_symbols

    def start_from(self, start: Start) -> None:
        """Symbols have no clusters, so the random table is as good a first start as an uninformed guess."""
        if start.is_informed or not start.keeps_given:
            super().start_from(start)

    def points_of(self, frames: Tensor) -> Tensor:
        """A random point for each symbol."""
        shape = (self.num_symbols + 1, min(self.num_symbols - 1, _MAX_COORDINATES) or 1)
        points = torch.randn(shape, generator=seeded_generator(0), dtype=torch.float64, device="cpu")
        points[-1] = torch.nan
        return points[self._checked(frames).cpu()]

    def expected_frames(self) -> Tensor:
        """The probability of each symbol."""
        return in_float64(self.table()).exp()

    def _checked(self, observations: Tensor) -> Tensor:
        """The symbols as integers, with V for a missing one."""
        is_missing = ~(observations >= 0) if self.allow_missing else None
        if is_missing is not None:
            observations = observations.masked_fill(is_missing, 0)
        symbols = observations.long()
        is_wrong = (symbols < 0) | (symbols >= self.num_symbols) | (symbols != observations)
        if can_read(symbols) and not is_transformed() and is_wrong.any():
            wrong = observations[is_wrong][0].item()
            cure = "; if it means not observed, pass allow_missing=True" if not wrong >= 0 else ""
            raise ValueError(f"observations must be integers between 0 and {self.num_symbols - 1}, got {wrong}{cure}")
        return symbols if is_missing is None else symbols.masked_fill(is_missing, self.num_symbols)
