"""Gaussian and Gaussian-mixture emissions."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from torchhmm.nn.distribution import Distributions, given_or_random, seeded
from torchhmm.nn.emissions.base import Emissions
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.chain.torch_path.several_paths import draw
from torchhmm.ops.numerics import in_float64, widest_float
from torchhmm.ops.semirings import check_count

Covariance = Literal["diag", "full"]

# A Gaussian with less than this share of a frame has nothing to be estimated from.
_MIN_OCCUPANCY = 1e-30
_K_MEANS_ROUNDS = 10


class _Gaussians(Emissions):
    """Gaussians over D features, in an array of `shape` whose first axis is the state.

    Densities and variances are small differences of large sums, so they are taken in float64: for MPS, on the CPU.
    """

    _placeholders: Tensor | None

    def __init__(
        self, shape: tuple[int, ...], num_features: int, covariance: str, means: Tensor | None,
        covariances: Tensor | None, min_variance: float, seed: int,
    ) -> None:  # fmt: skip
        super().__init__(shape[0])
        if covariance not in ("diag", "full"):
            raise ValueError(f"covariance must be 'diag' or 'full', got {covariance!r}")
        if not min_variance > 0:
            raise ValueError(f"min_variance must be positive, got {min_variance!r}")
        self.num_features = check_count("num_features", num_features)
        self.covariance, self.min_variance, self._seed = covariance, min_variance, seed
        axes = "[K, D" if len(shape) == 1 else "[K, M, D"
        self.means = nn.Parameter(
            given_or_random("means", means, axes + "]", (*shape, num_features), seeded(seed + 2), 1.0)
        )
        self.register_buffer("_placeholders", self.means.detach().clone() if means is None else None, persistent=False)
        self._keeps_covariances = covariances is not None
        # A covariance is L·Lᵀ, where L has exp(log_scales) on its diagonal and, if full, `shears` below it.
        self.log_scales = nn.Parameter(torch.zeros_like(self.means))
        self.shears = (
            nn.Parameter(self.means.new_zeros(*self.means.shape, num_features)) if covariance == "full" else None
        )
        if covariances is not None:
            like = self.log_scales if self.shears is None else self.shears
            check_shape("covariances", covariances, like.shape, axes + ("]" if self.shears is None else ", D]"))
            spectrum = covariances if self.shears is None else torch.linalg.eigvalsh(in_float64(covariances))
            if not (spectrum > 0).all() or (
                self.shears is not None and not covariances.allclose(covariances.mT, 1e-4, 1e-6)
            ):
                raise ValueError("covariances must be positive, or symmetric and positive definite if full")
            self._set_covariances(in_float64(covariances.flatten(0, len(shape) - 1)))

    @property
    def covariances(self) -> Tensor:
        """The variances, shaped like `means`; or full matrices, with one more axis."""
        if self.shears is None:
            return (2 * self.log_scales).exp()
        factors = self._factors()
        return _narrowed(factors @ factors.mT, self.shears).view_as(self.shears)

    @property
    def needs_start(self) -> bool:
        return self._placeholders is not None and torch.equal(self._placeholders, self.means)

    def extra_repr(self) -> str:
        return f"means={list(self.means.shape)}, covariance={self.covariance!r}"

    @torch.no_grad()
    def start_from(self, frames: Tensor) -> None:
        """Means by seeded k-means, and the variances of all the frames."""
        frames = self._wide(frames)
        variances = frames.var(0, correction=0).clamp(min=self.min_variance)
        origin, scale = frames.mean(0), variances.sqrt()
        points, generator = ((frames - origin) / scale).cpu(), seeded(self._seed)
        centres, owners = _k_means(points, self.num_states, generator)
        components = self.means[0].numel() // self.num_features
        if components > 1:
            groups = (points[owners == state] for state in range(self.num_states))
            centres = torch.cat(
                [_k_means(group if len(group) else points, components, generator)[0] for group in groups]
            )
        self.means.copy_(_narrowed(centres.to(frames.device) * scale + origin, self.means).view_as(self.means))
        if not self._keeps_covariances:
            variances = variances.expand(len(centres), -1)
            self._set_covariances(variances if self.shears is None else variances.diag_embed())

    def _wide(self, values: Tensor) -> Tensor:
        """[..., D] → [n, D] in float64."""
        return in_float64(values.reshape(-1, self.num_features))

    def _factors(self) -> Tensor:
        """[G, D, D] for all G Gaussians."""
        assert self.shears is not None
        diagonals = self._wide(self.log_scales).exp().diag_embed()
        return diagonals + in_float64(self.shears).view_as(diagonals).tril(-1)

    def _log_densities(self, observations: Tensor) -> Tensor:
        """[..., D] → [n, G] in float64."""
        means, log_scales = self._wide(self.means), self._wide(self.log_scales)
        origin = means.detach().mean(0)
        frames, means = self._wide(observations) - origin, means - origin
        if self.shears is None:
            # Multiplied out, the squares need no [n, G, D] tensor.
            precisions = (-2 * log_scales).exp()
            distances = frames.square() @ precisions.T - 2 * frames @ (means * precisions).T
            distances = distances + (means.square() * precisions).sum(1)
        else:
            whitened = torch.linalg.solve_triangular(self._factors(), frames.T - means.unsqueeze(2), upper=False)
            distances = whitened.square().sum(1).T
        return -0.5 * (distances + self.num_features * math.log(2 * math.pi)) - log_scales.sum(1)

    def _check(self, observations: Tensor) -> None:
        if observations.dim() != 3 or observations.shape[2] != self.num_features:
            raise ValueError(
                f"observations must have shape [B, T, D] with D = {self.num_features}, got {list(observations.shape)}"
            )

    def _as_scores(self, log_densities: Tensor, observations: Tensor) -> Tensor:
        dtype = torch.promote_types(self.means.dtype, torch.float32)
        return log_densities.view(*observations.shape[:2], self.num_states).to(dtype).to(self.means.device)

    def _moments(self, frames: Tensor, shares: Tensor) -> dict[str, Tensor]:
        """For `shares` [N, G]. They are taken about the means' centre, which stays put until the next update."""
        self._check(frames[None])
        frames = self._wide(frames) - self._wide(self.means).mean(0)
        shares, is_full = in_float64(shares), self.shears is not None
        squares = (shares.T.unsqueeze(1) * frames.T) @ frames if is_full else shares.T @ frames.square()
        return {"occupancies": shares.sum(0), "sums": shares.T @ frames, "squares": squares}

    @torch.no_grad()
    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        counts, sums, squares = (in_float64(statistics[name]) for name in ("occupancies", "sums", "squares"))
        visited = counts > _MIN_OCCUPANCY
        counts, sums, squares = counts[visited], sums[visited], squares[visited]
        shifts = sums / counts[:, None]
        # Raising the small variances (or eigenvalues) to the floor is the best choice within the floor, so
        # the likelihood still cannot fall.
        if self.shears is None:
            covariances = (squares / counts[:, None] - shifts.square()).clamp(min=self.min_variance)
        else:
            spectrum, axes = torch.linalg.eigh(squares / counts[:, None, None] - shifts[:, :, None] * shifts[:, None])
            floor = (spectrum[:, -1:] * 1e-13).clamp(min=self.min_variance)
            covariances = axes * spectrum.maximum(floor).unsqueeze(1) @ axes.mT
        means = shifts + self._wide(self.means).mean(0)
        self.means.view(-1, self.num_features)[visited] = _narrowed(means, self.means)
        self._set_covariances(covariances, visited)

    @torch.no_grad()
    def _set_covariances(self, covariances: Tensor, which: Tensor | slice = slice(None)) -> None:
        """[n, D] or [n, D, D], for the Gaussians that `which` picks."""
        size = self.num_features
        if self.shears is None:
            scales = covariances.sqrt()
        else:
            factors = torch.linalg.cholesky(covariances)
            scales = factors.diagonal(dim1=1, dim2=2)
            self.shears.view(-1, size, size)[which] = _narrowed(factors.tril(-1), self.means)
        self.log_scales.view(-1, size)[which] = _narrowed(scales.log(), self.means)

    def _draw_from(self, gaussians: Tensor, generator: torch.Generator | None) -> Tensor:
        # The generator belongs to the parameters' device.
        noise = self.means.new_empty(len(gaussians), self.num_features, dtype=widest_float(self.means))
        noise = in_float64(noise.normal_(generator=generator))
        gaussians = gaussians.to(noise.device)
        if self.shears is None:
            noise = noise * self._wide(self.log_scales).exp()[gaussians]
        else:
            noise = (self._factors()[gaussians] @ noise.unsqueeze(2)).squeeze(2)
        return _narrowed(self._wide(self.means)[gaussians] + noise, self.means)


class Gaussian(_Gaussians):
    """Observations are [B, T, D].

    Args:
        means: [K, D]. By default `HMM.fit` places them by k-means, from `seed`.
        covariances: [K, D] variances, or [K, D, D] if `covariance` is "full".
        min_variance: EM keeps the variance in every direction at least this large.
    """

    def __init__(
        self,
        num_states: int,
        num_features: int,
        *,
        covariance: Covariance = "diag",
        means: Tensor | None = None,
        covariances: Tensor | None = None,
        min_variance: float = 1e-6,
        seed: int = 0,
    ) -> None:
        super().__init__((num_states,), num_features, covariance, means, covariances, min_variance, seed)

    def forward(self, observations: Tensor) -> Tensor:
        self._check(observations)
        return self._as_scores(self._log_densities(observations), observations)

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        return self._moments(frames, occupancies)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._draw_from(states, generator)


class GaussianMixture(_Gaussians):
    """As `Gaussian`, with M components per state: `means` [K, M, D], and `log_weights` [K, M]."""

    def __init__(
        self,
        num_states: int,
        num_features: int,
        num_components: int,
        *,
        covariance: Covariance = "diag",
        log_weights: Tensor | None = None,
        means: Tensor | None = None,
        covariances: Tensor | None = None,
        min_variance: float = 1e-6,
        seed: int = 0,
    ) -> None:
        shape = (num_states, check_count("num_components", num_components))
        super().__init__(shape, num_features, covariance, means, covariances, min_variance, seed)
        scores = given_or_random("log_weights", log_weights, "[K, M]", shape, seeded(seed), 0.0)
        self.weights = Distributions("log_weights", scores.to(self.means))

    @property
    def log_weights(self) -> Tensor:
        return self.weights()

    def forward(self, observations: Tensor) -> Tensor:
        self._check(observations)
        return self._as_scores(self._joint(observations).logsumexp(2), observations)

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        self._check(frames[None])
        shares = self._joint(frames).softmax(2) * in_float64(occupancies).unsqueeze(2)
        return self._moments(frames, shares.flatten(1))

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        logits = self.weights.logits
        counts = statistics["occupancies"].to(widest_float(logits)).to(logits.device)
        self.weights.update(counts.view(self.num_states, -1), pseudo_count)
        super().update(statistics, pseudo_count)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        components, _ = draw(self.weights()[states], generator)
        return self._draw_from(states * self.means.shape[1] + components, generator)

    def _joint(self, observations: Tensor) -> Tensor:
        """[n, K, M]"""
        return self._log_densities(observations).unflatten(1, self.means.shape[:2]) + in_float64(self.weights())


def _narrowed(values: Tensor, like: Tensor) -> Tensor:
    """In two steps, since some versions of torch garble float64 that they convert on its way to MPS."""
    return values.to(like.dtype).to(like.device)


def _k_means(points: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """[count, D] centres for `points` [N, D] on the CPU, and each point's centre. Starts as greedy k-means++."""
    distances = torch.full_like(points[:, 0], 1e30)
    chosen = []
    for _ in range(count):
        tries = points[torch.multinomial(distances + 1e-30, 8, replacement=True, generator=generator)]
        outcomes = torch.cdist(tries, points).square().minimum(distances)
        best = outcomes.sum(1).argmin()
        chosen.append(tries[best])
        distances = outcomes[best]
    centres = torch.stack(chosen)
    for _ in range(_K_MEANS_ROUNDS):
        owners = torch.cdist(points, centres).argmin(1)
        sizes = torch.bincount(owners, minlength=count).unsqueeze(1)
        centres = (torch.zeros_like(centres).index_add_(0, owners, points) / sizes).where(sizes > 0, centres)
    # Centres that coincide would stay together for good.
    return centres + 1e-3 * torch.randn(centres.shape, generator=generator, dtype=centres.dtype), owners
