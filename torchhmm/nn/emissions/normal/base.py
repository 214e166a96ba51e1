"""What the Gaussian emission models share: an array of Gaussians as parameters, which EM or an optimiser sets."""

from typing import Literal, get_args

import torch
from torch import Tensor, nn

from torchhmm.nn.distribution import Values, as_values, given_or_random, seeded_generator
from torchhmm.nn.emissions.base import Emissions, Start, converted
from torchhmm.nn.emissions.normal import exact, full
from torchhmm.nn.emissions.normal.diagonal import Moments
from torchhmm.nn.emissions.normal.floors import floors_from_frames, floors_from_moments
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import KEPT_FOR_ROUNDING, MIN_OCCUPANCY, in_float64, widest_float

Covariance = Literal["diag", "full", "tied", "spherical"]

# The default variances of 1 are a fair start for data whose variances are within this factor of that.
_FAIR_FACTOR = 100


class GaussianEmissions(Emissions):
    """G Gaussians over D features, in an array whose `shape` is [K] for K states, or [K, M] for M in each state.

    A covariance is kept as L·Lᵀ, so that it is valid whatever the parameters are. The triangular factor L has
    exp(`log_scales`) on its diagonal and `shears` below it. For diagonal and spherical covariances, `shears` is None.
    A spherical covariance has one log-scale. A tied one serves all the Gaussians along the last axis of `shape`.

    Densities and variances are small differences of large sums, so they are taken in float64: for MPS, on the CPU.
    """

    num_features: int
    _placeholders: Tensor | None
    """A copy of the random means that stand in until `start_from` has seen data. None if the user gave means."""
    _floors: Tensor | None = None
    """[D]: the default least variances, once `fit` has seen data."""

    def __init__(
        self,
        shape: tuple[int, ...],
        num_features: int,
        covariance: str,
        means: Values | None,
        covariances: Values | None,
        min_variance: float | None,
        seed: int,
        allow_missing: bool,
    ) -> None:
        super().__init__(shape[0], num_features)
        if covariance not in get_args(Covariance):
            raise ValueError(f"covariance must be 'diag', 'full', 'tied' or 'spherical', got {covariance!r}")
        if min_variance is not None and not min_variance > 0:
            raise ValueError(f"min_variance must be positive, got {min_variance!r}")
        self.covariance = covariance
        self.min_variance = min_variance
        self.allow_missing = allow_missing
        self._seed = seed
        self._keeps_covariances = covariances is not None

        axes = ["K", "M"][: len(shape)]
        # The HMM draws its transitions from `seed` itself, and the two must differ.
        generator = seeded_generator(seed + 2)
        first_means = given_or_random(
            "means", means, _named([*axes, "D"]), (*shape, num_features), generator, spread=1.0
        )
        self.means = nn.Parameter(first_means)
        self.register_buffer("_placeholders", first_means.clone() if means is None else None, persistent=False)
        owners = (*shape[:-1], 1) if covariance == "tied" else shape
        self.log_scales = nn.Parameter(first_means.new_zeros(*owners, 1 if covariance == "spherical" else num_features))
        self.shears: nn.Parameter | None = None
        if covariance in ("full", "tied"):
            self.shears = nn.Parameter(first_means.new_zeros(*owners, num_features, num_features))
        if covariances is not None:
            self._start_with_covariances(as_values(covariances), axes)
        self._keep_starting_values()

    @property
    def covariances(self) -> Tensor:
        """The variances, shaped like `means`; if "spherical", without the axis of D.

        If "full", matrices, with one more axis of D; if "tied", the same without the axis that shares them.
        """
        if self.shears is None:
            variances = (2 * self.log_scales).exp()
            return variances.squeeze(-1) if self.covariance == "spherical" else variances
        factors = self._distinct_factors()
        matrices = converted(factors @ factors.mT, like=self.shears).view_as(self.shears)
        return matrices.squeeze(-3) if self.covariance == "tied" else matrices

    @property
    def needs_start(self) -> bool:
        return self._placeholders is not None and torch.equal(self._placeholders, self.means)

    def extra_repr(self) -> str:
        return f"means={list(self.means.shape)}, covariance={self.covariance!r}"

    def free_parameters(self) -> int:
        """Only the shears below the diagonal count."""
        if self.shears is None or not self.shears.requires_grad:
            return super().free_parameters()
        return super().free_parameters() - self.log_scales.numel() * (self.num_features + 1) // 2

    @torch.no_grad()
    def adapt_to(self, frames: Tensor) -> None:
        frames = self._float64_rows(frames)
        self._floors = floors_from_frames(frames)
        if not self._keeps_covariances and not self.log_scales.any():
            variances = self._variances_of(frames)
            if ((variances > _FAIR_FACTOR) | (variances < 1 / _FAIR_FACTOR)).any():
                self._set_variances(variances)
        if not self.needs_start:
            # EM's first step would lower the likelihood if it had to raise a variance to the floor.
            self._floors = self._floors * self._least_share_of(self._floors).clamp(max=1)

    @torch.no_grad()
    def start_from(self, start: Start) -> None:
        if start.keeps_given and not self.needs_start:
            return
        frames = self._float64_rows(start.frames[:, -1] if self.order else start.frames)
        variances = self._variances_of(frames)
        keeps_covariances = start.keeps_given and self._keeps_covariances
        given = [(parameter, parameter.clone()) for parameter in self._covariance_parameters() if keeps_covariances]
        # Moments about far-off placeholders would lose their digits.
        if self.means.requires_grad:
            self.means.copy_(converted(frames.nanmean(0).nan_to_num(), like=self.means))
        self._set_variances(variances)
        self.update(self._starting_statistics(start), pseudo_count=0.0)
        if start.is_rough:
            self._set_variances(variances)
        for parameter, values in given:
            parameter.copy_(values)

    @torch.no_grad()
    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        counts = in_float64(statistics["observed"])
        sums = in_float64(statistics["sums"])
        scatters = in_float64(statistics["squares"])
        if self.means.requires_grad:
            shifts = (sums / counts).where(counts > MIN_OCCUPANCY, 0.0)
            self.means.copy_(converted(self._float64_rows(self.means) + shifts, like=self.means).view_as(self.means))
            explained = shifts * sums
            if self.shears is None:
                scatters = scatters.sub(explained, alpha=1 - KEPT_FOR_ROUNDING)
            else:
                scatters = scatters - shifts[:, :, None] * sums[:, None] + KEPT_FOR_ROUNDING * explained.diag_embed()
        self._update_covariances(scatters, counts)

    def fixed_floors(self) -> Tensor:
        """[D]: the least variances, if the user gave one or `adapt_to` has seen data."""
        if self.min_variance is not None:
            return in_float64(self.means.detach()).new_full((self.num_features,), self.min_variance)
        assert self._floors is not None
        return self._floors

    def _starting_statistics(self, start: Start) -> dict[str, Tensor]:
        return self.statistics(start.frames, start.blended(share=0.0))

    def _update_covariances(self, scatters: Tensor, counts: Tensor) -> None:
        """From the sums of squares about the new means, [G, D] or [G, D, D], over `counts` [G, D] frames."""
        log_scales = self.log_scales
        if not self._fits_covariances():
            return
        floors = self._least_variances(scatters, counts)
        if self.shears is None:
            if self.covariance == "spherical":
                scatters = scatters.sum(1, keepdim=True)
                counts = counts.sum(1, keepdim=True)
                floors = floors.min()
            fitted = converted((scatters / counts).maximum(floors).log() / 2, like=log_scales).view_as(log_scales)
            is_visited = (counts > MIN_OCCUPANCY).to(log_scales.device).view_as(log_scales)
            log_scales.copy_(fitted.where(is_visited, log_scales))
            return
        owners = log_scales.numel() // self.num_features
        scatters = scatters.unflatten(0, (owners, -1)).sum(1)
        counts = counts[:, 0].view(owners, -1).sum(1).view(-1, 1, 1)
        fitted = full.floored_factors(scatters / counts.clamp(min=MIN_OCCUPANCY), floors)
        self._set_factors(fitted, (counts > MIN_OCCUPANCY).flatten().to(log_scales.device))

    def _covariance_parameters(self) -> list[Tensor]:
        return [self.log_scales] if self.shears is None else [self.log_scales, self.shears]

    def _fits_covariances(self) -> bool:
        return all(parameter.requires_grad for parameter in self._covariance_parameters())

    def _least_variances(self, scatters: Tensor, counts: Tensor) -> Tensor:
        """[D]"""
        if self.min_variance is not None or self._floors is not None:
            return self.fixed_floors()
        squares = scatters if scatters.dim() == 2 else scatters.diagonal(dim1=1, dim2=2)
        return floors_from_moments(counts, self._float64_rows(self.means), squares)

    def _least_share_of(self, floors: Tensor) -> Tensor:
        """How many times the floors the narrowest Gaussian is."""
        if self.shears is None:
            return ((2 * self._log_scales()).exp() / floors).amin(0)
        return torch.linalg.svdvals(self._distinct_factors() / floors.sqrt()[:, None]).min().square()

    def _variances_of(self, frames: Tensor) -> Tensor:
        """[D], of a whole sample [n, D]."""
        variances = (frames - frames.nanmean(0)).square().nanmean(0).nan_to_num(1.0)
        return variances.maximum(self.fixed_floors())

    def _moments(self, frames: Tensor, shares: Tensor) -> dict[str, Tensor]:
        """The statistics for `update`, when the Gaussians take the `shares` [N, G] of `frames` [N, D].

        They are taken about each Gaussian's present mean, and so hold only until the next update.
        """
        frames, is_observed = self._split_missing(self._float64_rows(frames))
        shares = in_float64(shares)
        means = self._float64_rows(self.means)
        if self.shears is None:
            moments = exact.moments_about(means, frames, shares, is_observed)
        else:
            factors = self._factors()
            pieces = [
                full.moments_of(frames[chunk].T - means[:, :, None], shares[chunk], factors, observed)
                for chunk, observed in self._chunks(frames, is_observed)
            ]
            moments = Moments(*(sum(parts[1:], parts[0]) for parts in zip(*pieces, strict=True)))
        return {"observed": moments.counts.contiguous(), "sums": moments.sums, "squares": moments.squares}

    def _log_densities(self, observations: Tensor) -> Tensor:
        """[n, G] in float64, from observations [..., D]."""
        frames, is_observed = self._split_missing(self._float64_rows(observations))
        means = self._float64_rows(self.means)
        if self.shears is None:
            return exact.log_densities(frames, means, self._log_scales(), is_observed)
        factors = self._factors()
        pieces = [
            full.log_densities(frames[chunk].T - means[:, :, None], factors, observed)
            for chunk, observed in self._chunks(frames, is_observed)
        ]
        return exact.joined(pieces)

    def _chunks(self, frames: Tensor, is_observed: Tensor | None) -> list[tuple[slice, Tensor | None]]:
        if is_observed is None:
            return [(chunk, None) for chunk in exact.chunks_of(frames, self.means.numel())]
        return [
            (chunk, is_observed[chunk]) for chunk in exact.chunks_of(frames, self.means.numel() * self.num_features)
        ]

    def _noise_of(self, gaussians: Tensor, generator: torch.Generator | None) -> Tensor:
        """[N, D] in float64: a deviation from each of the Gaussians whose numbers are `gaussians` [N]."""
        # The generator belongs to the parameters' device, so the noise is drawn there.
        noise = self.means.new_empty(len(gaussians), self.num_features, dtype=widest_float(self.means))
        noise = in_float64(noise.normal_(generator=generator))
        gaussians = gaussians.to(noise.device)
        if self.shears is None:
            return noise * self._log_scales().exp()[gaussians]
        return (self._factors()[gaussians] @ noise.unsqueeze(2)).squeeze(2)

    def _draw_from(self, gaussians: Tensor, generator: torch.Generator | None) -> Tensor:
        """[N, D]: a draw from each of those Gaussians."""
        means = self._float64_rows(self.means.flatten(0, -2)[gaussians])
        return converted(means + self._noise_of(gaussians, generator), like=self.means)

    def _float64_rows(self, vectors: Tensor) -> Tensor:
        """[n, D] from [..., D]."""
        return in_float64(vectors if vectors.dim() == 2 else vectors.reshape(-1, self.num_features))

    def _log_scales(self) -> Tensor:
        """[G, D], for diagonal or spherical covariances."""
        log_scales = self.log_scales
        return self._float64_rows(log_scales.expand_as(self.means) if self.covariance == "spherical" else log_scales)

    def _distinct_factors(self) -> Tensor:
        """[n, D, D]: the factor L of each full or tied covariance."""
        assert self.shears is not None
        diagonals = self._float64_rows(self.log_scales).exp().diag_embed()
        return diagonals + in_float64(self.shears).view_as(diagonals).tril(-1)

    def _factors(self) -> Tensor:
        """[G, D, D]"""
        if self.shears is None:
            return self._log_scales().exp().diag_embed()
        factors = self._distinct_factors()
        sharers = self.means.numel() // self.log_scales.numel()
        return factors if sharers == 1 else factors.repeat_interleave(sharers, 0)

    def _set_variances(self, variances: Tensor) -> None:
        """Gives every Gaussian the same variances [D], unless they are frozen."""
        if not self._fits_covariances():
            return
        variances = variances.mean() if self.covariance == "spherical" else variances
        self.log_scales.copy_(converted(variances.log() / 2, like=self.log_scales))
        if self.shears is not None:
            self.shears.zero_()

    def _set_factors(self, factors: Tensor, is_chosen: Tensor) -> None:
        """Sets those of the n distinct factors that are chosen, from [n, D, D] and [n] bool."""
        assert self.shears is not None
        shears = self.shears.view_as(factors)
        log_scales = self.log_scales.view(factors.shape[:2])
        shears.copy_(converted(factors.tril(-1), like=shears).where(is_chosen[:, None, None], shears))
        log_diagonals = converted(factors.diagonal(dim1=1, dim2=2).log(), like=log_scales)
        log_scales.copy_(log_diagonals.where(is_chosen[:, None], log_scales))

    @torch.no_grad()
    def _start_with_covariances(self, covariances: Tensor, axes: list[str]) -> None:
        axes_by_kind = {
            "diag": [*axes, "D"],
            "full": [*axes, "D", "D"],
            "tied": [*axes[:-1], "D", "D"],
            "spherical": axes,
        }
        check_shape("covariances", covariances, self.covariances.shape, _named(axes_by_kind[self.covariance]))
        if covariances.is_meta:
            self.to("meta")
            return
        covariances = in_float64(covariances)
        if self.shears is None:
            is_valid = bool((covariances > 0).all())
            self.log_scales.copy_(converted(covariances.log() / 2, like=self.means).view_as(self.log_scales))
        else:
            factors, failures = torch.linalg.cholesky_ex(covariances.reshape(-1, *covariances.shape[-2:]))
            is_valid = not failures.any() and covariances.allclose(covariances.mT, rtol=1e-4, atol=1e-6)
            self._set_factors(factors, (failures == 0).to(self.means.device))
        if not is_valid:
            raise ValueError("covariances must be positive, or symmetric and positive definite if full")


def _named(axes: list[str]) -> str:
    return f"[{', '.join(axes)}]"
