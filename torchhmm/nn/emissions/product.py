"""Several emission models as one: over different columns of a frame, or for different restarts of EM."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from torchhmm.nn.emissions.base import Emissions, Start
from torchhmm.ops.numerics import in_float64


class Product(Emissions):
    """Emissions for mixed columns. Each part takes the next columns of a frame, and their likelihoods multiply.

    A `Categorical` takes one column of whole numbers. Read the parts as `product.parts[0]` and so on.

    Args:
        parts: emission models with the same number of states. Your own must have given its `num_features`.

    Example:
        >>> from torchhmm.nn import HMM, Categorical, Gaussian, Poisson, Product
        >>> hmm = HMM(2, Product(Gaussian(2, 1), Poisson(2, 1), Categorical(2, 3)))
        >>> rows = [[0.1, 1, 0], [0.3, 0, 0], [7.5, 12, 2], [7.1, 10, 1]]
        >>> history = hmm.fit(rows)
        >>> sorted(hmm.emissions.parts[1].rates.round(decimals=1).flatten().tolist())
        [0.5, 11.0]
    """

    def __init__(self, *parts: Emissions) -> None:
        if not parts or not all(isinstance(part, Emissions) for part in parts):
            raise TypeError(
                "Product takes emission models as separate arguments, as in Product(Gaussian(2, 1), Poisson(2, 1))"
            )
        for part in parts:
            if part.num_states != parts[0].num_states:
                raise ValueError(f"every part must have {parts[0].num_states} states, got {part.num_states}")
            if part.frame_shape is None or part.order:
                raise ValueError(
                    f"a part must have num_features and read no earlier frames, unlike {type(part).__name__}"
                )
        self._widths = [part.num_features or 1 for part in parts]
        super().__init__(parts[0].num_states, sum(self._widths))
        self.parts = nn.ModuleList(parts)
        self.allow_missing = any(part.allow_missing for part in parts)

    @property
    def needs_start(self) -> bool:
        return any(part.needs_start for part in _members(self.parts))

    def forward(self, observations: Tensor) -> Tensor:
        """The sum of the parts' log-likelihoods. Differentiable.

        Args:
            observations: [B, T, D], with each part's columns in turn.

        Returns:
            [B, T, K] log-likelihoods.

        Example:
            >>> import torch
            >>> from torchhmm.nn import Bernoulli, Poisson, Product
            >>> Product(Poisson(2, 1), Bernoulli(2, 2))(torch.ones(1, 5, 3)).shape
            torch.Size([1, 5, 2])
        """
        self._check_observations(observations)
        scores = [part(columns) for part, columns in self._split(observations)]
        return sum(scores[1:], scores[0])

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        return _numbered([part.statistics(columns, occupancies) for part, columns in self._split(frames)])

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        _update_each(self.parts, statistics, pseudo_count)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.column_stack([part.sample(states, generator) for part in _members(self.parts)])

    def adapt_to(self, frames: Tensor) -> None:
        for part, columns in self._split(frames):
            part.adapt_to(columns)

    def start_from(self, start: Start) -> None:
        """Every part follows the guess, so that they all mean the same by a state."""
        for part, columns in self._split(start.frames):
            part.start_from(start._replace(frames=columns, is_informed=True))

    def points_of(self, frames: Tensor) -> Tensor:
        return torch.cat([part.points_of(columns).cpu() for part, columns in self._split(frames)], 1)

    def expected_frames(self) -> Tensor | None:
        means = [mean for part in _members(self.parts) if (mean := part.expected_frames()) is not None]
        return in_float64(torch.cat(means, 1)) if len(means) == len(self.parts) else None

    def free_parameters(self) -> int:
        return sum(part.free_parameters() for part in _members(self.parts))

    def _split(self, observations: Tensor) -> Iterator[tuple[Emissions, Tensor]]:
        for part, columns in zip(_members(self.parts), observations.split(self._widths, -1), strict=True):
            yield part, columns if part.frame_shape else columns.squeeze(-1)


class SideBySide(Emissions):
    """R emission models of K states each, as one of R·K states."""

    def __init__(self, members: Sequence[Emissions]) -> None:
        super().__init__(sum(member.num_states for member in members))
        self.members = nn.ModuleList(members)
        self.order = members[0].order

    def forward(self, observations: Tensor) -> Tensor:
        return torch.cat([member(observations) for member in self.members], 2)

    def score_frames(self, frames: Tensor) -> Tensor:
        return torch.cat([member.score_frames(frames) for member in _members(self.members)], 1)

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        shares = zip(_members(self.members), occupancies.chunk(len(self.members), 1), strict=True)
        return _numbered([member.statistics(frames, share) for member, share in shares])

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        _update_each(self.members, statistics, pseudo_count)


def _members(modules: nn.ModuleList) -> list[Emissions]:
    return [module for module in modules if isinstance(module, Emissions)]


def _numbered(statistics_by_member: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {
        f"{number}.{name}": sums
        for number, statistics in enumerate(statistics_by_member)
        for name, sums in statistics.items()
    }


def _update_each(modules: nn.ModuleList, statistics: dict[str, Tensor], pseudo_count: float) -> None:
    for number, member in enumerate(_members(modules)):
        prefix = f"{number}."
        of_member = {name.removeprefix(prefix): sums for name, sums in statistics.items() if name.startswith(prefix)}
        member.update_unfrozen(of_member, pseudo_count)
