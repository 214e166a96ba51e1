"""What `Gaussian` and `GaussianMixture` share: an array of Gaussians as parameters, which EM or an optimiser sets."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchhmm.nn.distribution import given_or_random, seeded_generator
from torchhmm.nn.emissions import diagonal_gaussians, full_gaussians
from torchhmm.nn.emissions.base import Emissions
from torchhmm.nn.emissions.diagonal_gaussians import Moments
from torchhmm.nn.emissions.k_means import starting_means
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import in_float64, widest_float
from torchhmm.ops.semirings import check_count

Covariance = Literal["diag", "full"]

# A Gaussian with less than this share of a frame has nothing to be estimated from.
_MIN_OCCUPANCY = 1e-30


class GaussianEmissions(Emissions):
    """G Gaussians over D features, in an array whose `shape` is [K] for K states, or [K, M] for M in each state.

    A covariance is kept as L·Lᵀ, so that it is valid whatever the parameters are. The triangular factor L has
    exp(`log_scales`) on its diagonal and `shears` below it. For diagonal covariances, `shears` is None.

    Densities and variances are small differences of large sums, so they are taken in float64: for MPS, on the CPU.
    """

    _placeholders: Tensor | None
    """A copy of the random means that stand in until `start_from` has seen data. None if the user gave means."""

    def __init__(
        self,
        shape: tuple[int, ...],
        num_features: int,
        covariance: str,
        means: Tensor | None,
        covariances: Tensor | None,
        min_variance: float,
        seed: int,
    ) -> None:
        super().__init__(shape[0])
        if covariance not in ("diag", "full"):
            raise ValueError(f"covariance must be 'diag' or 'full', got {covariance!r}")
        if not min_variance > 0:
            raise ValueError(f"min_variance must be positive, got {min_variance!r}")
        self.num_features = check_count("num_features", num_features)
        self.covariance = covariance
        self.min_variance = min_variance
        self._seed = seed
        self._keeps_covariances = covariances is not None

        axes = "K" if len(shape) == 1 else "K, M"
        # The HMM draws its transitions from `seed` itself, and the two must differ.
        generator = seeded_generator(seed + 2)
        first_means = given_or_random("means", means, f"[{axes}, D]", (*shape, num_features), generator, spread=1.0)
        self.means = nn.Parameter(first_means)
        self.register_buffer("_placeholders", first_means.clone() if means is None else None, persistent=False)
        self.log_scales = nn.Parameter(torch.zeros_like(first_means))
        self.shears: nn.Parameter | None = None
        if covariance == "full":
            self.shears = nn.Parameter(first_means.new_zeros(*first_means.shape, num_features))
        if covariances is not None:
            self._check_covariances(covariances, axes)
            self._start_with_covariances(covariances.flatten(0, len(shape) - 1))
        self._keep_starting_values()

    @property
    def covariances(self) -> Tensor:
        """The variances, shaped like `means`; or, if `covariance` is "full", matrices, with one more axis of D."""
        if self.shears is None:
            return (2 * self.log_scales).exp()
        factors = self._factors()
        return _converted(factors @ factors.mT, like=self.shears).view_as(self.shears)

    @property
    def needs_start(self) -> bool:
        return self._placeholders is not None and torch.equal(self._placeholders, self.means)

    def extra_repr(self) -> str:
        return f"means={list(self.means.shape)}, covariance={self.covariance!r}"

    @torch.no_grad()
    def start_from(self, frames: Tensor) -> None:
        """Places the means by seeded k-means. Unless the user gave covariances, all get those of the whole sample."""
        frames = self._float64_rows(frames)
        variances = frames.var(0, correction=0).clamp(min=self.min_variance)
        centre = frames.mean(0)
        scale = variances.sqrt()
        points = ((frames - centre) / scale).cpu()
        components = self.means[0].numel() // self.num_features
        standard_means = starting_means(points, self.num_states, components, seeded_generator(self._seed))
        means = standard_means.to(frames.device) * scale + centre
        self.means.copy_(_converted(means, like=self.means).view_as(self.means))
        if not self._keeps_covariances:
            variances = variances.expand_as(means)
            self._set_covariances(variances if self.shears is None else variances.diag_embed())

    @torch.no_grad()
    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        counts = in_float64(statistics["occupancies"])
        is_visited = counts > _MIN_OCCUPANCY
        moments = Moments(
            counts=counts[is_visited],
            sums=in_float64(statistics["sums"])[is_visited],
            squares=in_float64(statistics["squares"])[is_visited],
        )
        estimate = diagonal_gaussians.estimate if self.shears is None else full_gaussians.estimate
        centred_means, covariances = estimate(moments, self.min_variance)
        means = centred_means + self._origin()
        self.means.view(-1, self.num_features)[is_visited] = _converted(means, like=self.means)
        self._set_covariances(covariances, is_visited)

    def _moments(self, frames: Tensor, shares: Tensor) -> dict[str, Tensor]:
        """The statistics for `update`, when the Gaussians take the `shares` [N, G] of `frames` [N, D]."""
        centred = self._float64_rows(frames) - self._origin()
        if self.shears is None:
            moments = diagonal_gaussians.weighted_moments(centred, in_float64(shares))
        else:
            moments = full_gaussians.weighted_moments(centred, in_float64(shares))
        return {"occupancies": moments.counts, "sums": moments.sums, "squares": moments.squares}

    def _log_densities(self, observations: Tensor) -> Tensor:
        """[n, G] in float64, from observations [..., D]."""
        means = self._float64_rows(self.means)
        log_scales = self._float64_rows(self.log_scales)
        origin = means.detach().mean(0)
        centred_frames = self._float64_rows(observations) - origin
        centred_means = means - origin
        if self.shears is not None:
            return full_gaussians.log_densities(centred_frames, centred_means, self._factors(), log_scales)
        terms = diagonal_gaussians.density_terms(centred_means, (2 * log_scales).exp())
        return terms.log_densities(centred_frames)

    def _draw_from(self, gaussians: Tensor, generator: torch.Generator | None) -> Tensor:
        """[N, D]: a draw from each of the Gaussians whose numbers are `gaussians` [N]."""
        # The generator belongs to the parameters' device, so the noise is drawn there.
        noise = self.means.new_empty(len(gaussians), self.num_features, dtype=widest_float(self.means))
        noise = in_float64(noise.normal_(generator=generator))
        gaussians = gaussians.to(noise.device)
        if self.shears is None:
            deviations = noise * self._float64_rows(self.log_scales).exp()[gaussians]
        else:
            deviations = (self._factors()[gaussians] @ noise.unsqueeze(2)).squeeze(2)
        return _converted(self._float64_rows(self.means)[gaussians] + deviations, like=self.means)

    def _as_scores(self, log_densities: Tensor, observations: Tensor) -> Tensor:
        """[B, T, K] from [B T, K], on the parameters' device and in their type, but in float32 at least."""
        dtype = torch.promote_types(self.means.dtype, torch.float32)
        scores = log_densities.view(*observations.shape[:2], self.num_states)
        return scores.to(dtype).to(self.means.device)

    def _origin(self) -> Tensor:
        """[D]: moments are taken about the centre of the means, which stays put from one update to the next."""
        return self._float64_rows(self.means).mean(0)

    def _float64_rows(self, vectors: Tensor) -> Tensor:
        """[n, D] from [..., D]."""
        return in_float64(vectors.reshape(-1, self.num_features))

    def _factors(self) -> Tensor:
        """[G, D, D]: the factor L of each full covariance."""
        assert self.shears is not None
        diagonals = self._float64_rows(self.log_scales).exp().diag_embed()
        return diagonals + in_float64(self.shears).view_as(diagonals).tril(-1)

    @torch.no_grad()
    def _set_covariances(self, covariances: Tensor, gaussians: Tensor | slice = slice(None)) -> None:
        """`covariances` are [n, D] or [n, D, D], for the n of all G Gaussians that `gaussians` picks."""
        size = self.num_features
        if self.shears is None:
            scales = covariances.sqrt()
        else:
            factors = torch.linalg.cholesky(covariances)
            scales = factors.diagonal(dim1=1, dim2=2)
            self.shears.view(-1, size, size)[gaussians] = _converted(factors.tril(-1), like=self.means)
        self.log_scales.view(-1, size)[gaussians] = _converted(scales.log(), like=self.means)

    def _start_with_covariances(self, covariances: Tensor) -> None:
        if covariances.is_meta:
            self.to("meta")
        else:
            self._set_covariances(in_float64(covariances))

    def _check_covariances(self, covariances: Tensor, axes: str) -> None:
        if self.shears is None:
            check_shape("covariances", covariances, self.log_scales.shape, f"[{axes}, D]")
        else:
            check_shape("covariances", covariances, self.shears.shape, f"[{axes}, D, D]")
        if covariances.is_meta:
            return
        if self.shears is None:
            is_valid = bool((covariances > 0).all())
        else:
            eigenvalues = torch.linalg.eigvalsh(in_float64(covariances))
            is_valid = bool((eigenvalues > 0).all()) and covariances.allclose(covariances.mT, rtol=1e-4, atol=1e-6)
        if not is_valid:
            raise ValueError("covariances must be positive, or symmetric and positive definite if full")

    def _check_observations(self, observations: Tensor) -> None:
        if observations.dim() != 3 or observations.shape[2] != self.num_features:
            raise ValueError(
                f"observations must have shape [B, T, D] with D = {self.num_features}, got {list(observations.shape)}"
            )


def _converted(values: Tensor, *, like: Tensor) -> Tensor:
    """In two steps, since some versions of torch garble float64 that they convert on its way to MPS."""
    return values.to(like.dtype).to(like.device)
