"""Emissions of real vectors: a Gaussian, or a mixture of Gaussians, for each state."""

import torch
from torch import Tensor

from torchhmm.nn.distribution import Distributions, Values, log_probs_or_random, seeded_generator
from torchhmm.nn.emissions.base import Start
from torchhmm.nn.emissions.k_means import k_means, standardised
from torchhmm.nn.emissions.normal.base import Covariance, GaussianEmissions
from torchhmm.nn.layer import builds_on_meta
from torchhmm.ops.chain.torch_path.several_paths import draw
from torchhmm.ops.numerics import in_float64, widest_float
from torchhmm.ops.semirings import check_count


class Gaussian(GaussianEmissions):
    """Emissions for an `HMM` whose observations are [B, T, D] frames: each state has one Gaussian.

    Read its parameters as `.means` and `.covariances`. EM can fit them, and so can any optimiser.

    Args:
        num_states: K, the HMM's number of states.
        num_features: D.
        covariance: "diag" for a variance per feature, "spherical" for one variance, "full" for a matrix, or "tied"
            for one matrix that all states share.
        means: [K, D] to start from. By default `HMM.fit` places them by k-means.
        covariances: to start from: [K, D], [K], [K, D, D] or [D, D] for those four. By default every variance is 1,
            until `HMM.fit` sees the data.
        min_variance: EM keeps the variance in every direction at least this large. By default `HMM.fit` takes
            a millionth of each feature's variance, as judged from frames that lie close together.
        seed: decides the random means and k-means. Torch's global generator is not touched.
        allow_missing: NaN means that a feature was not observed.

    Raises:
        ValueError: if a shape is wrong, or a covariance is not positive definite.

    Example:
        >>> import torch
        >>> from torchhmm.nn import HMM, Gaussian
        >>> frames = torch.tensor([[[-3.1], [-2.9], [4.2], [3.8]]])
        >>> hmm = HMM(2, Gaussian(2, 1))
        >>> history = hmm.fit(frames)
        >>> sorted(hmm.emissions.means.round().flatten().tolist())
        [-3.0, 4.0]
    """

    def __init__(
        self,
        num_states: int,
        num_features: int,
        *,
        covariance: Covariance = "diag",
        means: Values | None = None,
        covariances: Values | None = None,
        min_variance: float | None = None,
        seed: int = 0,
        allow_missing: bool = False,
    ) -> None:
        super().__init__((num_states,), num_features, covariance, means, covariances, min_variance, seed, allow_missing)

    def forward(self, observations: Tensor) -> Tensor:
        """The log-density of each frame under each state. Differentiable.

        It takes O(B·T·K·D) time, or D times that for full covariances, and works in float64.

        Args:
            observations: [B, T, D] frames.

        Returns:
            [B, T, K] log-densities, in the parameters' type but in float32 at least.

        Raises:
            ValueError: if the observations have another shape.

        Example:
            >>> import torch
            >>> from torchhmm.nn import Gaussian
            >>> emissions = Gaussian(2, 1, means=torch.tensor([[0.0], [2.0]]))
            >>> emissions(torch.zeros(1, 1, 1)).detach()
            tensor([[[-0.9189, -2.9189]]])
        """
        self._check_observations(observations)
        return self._as_scores(self._log_densities(observations), observations)

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        return self._moments(frames, occupancies)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._draw_from(states, generator)

    def expected_frames(self) -> Tensor:
        return in_float64(self.means)


class GaussianMixture(GaussianEmissions):
    """Emissions for an `HMM` whose observations are [B, T, D] frames: each state has a mixture of M Gaussians.

    Read its parameters as `.log_weights`, `.means` and `.covariances`. EM can fit them, and so can any optimiser.

    Args:
        num_states: K, the HMM's number of states.
        num_features: D.
        num_components: M.
        covariance: as for `Gaussian`, but a "tied" matrix is shared by the components of one state.
        log_weights: [K, M] to start from; equal by default. Rows are normalised for you.
        means: [K, M, D] to start from. By default `HMM.fit` places them by k-means.
        covariances: to start from: [K, M, D] if "diag", [K, M] if "spherical", [K, M, D, D] if "full", or [K, D, D] if
            "tied". By default every variance is 1, until `HMM.fit` sees the data.
        min_variance: EM keeps the variance in every direction at least this large. By default `HMM.fit` takes
            a millionth of each feature's variance, as judged from frames that lie close together.
        seed: decides the random means and k-means. Torch's global generator is not touched.
        allow_missing: NaN means that a feature was not observed.

    Raises:
        ValueError: if a shape is wrong, or a covariance is not positive definite.

    Example:
        >>> import torch
        >>> from torchhmm.nn import HMM, GaussianMixture
        >>> frames = torch.tensor([[[-3.1], [-3.0], [-2.9], [4.0]]])
        >>> hmm = HMM(1, GaussianMixture(1, 1, 2))
        >>> history = hmm.fit(frames)
        >>> hmm.emissions.log_weights.detach().exp().sort().values
        tensor([[0.2500, 0.7500]])
    """

    def __init__(
        self,
        num_states: int,
        num_features: int,
        num_components: int,
        *,
        covariance: Covariance = "diag",
        log_weights: Values | None = None,
        means: Values | None = None,
        covariances: Values | None = None,
        min_variance: float | None = None,
        seed: int = 0,
        allow_missing: bool = False,
    ) -> None:
        shape = (num_states, check_count("num_components", num_components))
        super().__init__(shape, num_features, covariance, means, covariances, min_variance, seed, allow_missing)
        scores = log_probs_or_random("log_weights", log_weights, "[K, M]", shape, seeded_generator(seed), spread=0.0)
        # While the layer is built on the meta device, the weights must keep their values.
        scores = scores.to(self.means.dtype) if builds_on_meta() else scores.to(self.means)
        self.weights = Distributions("log_weights", scores)

    @property
    def log_weights(self) -> Tensor:
        """[K, M]: log P(component m | state k)."""
        return self.weights()

    def forward(self, observations: Tensor) -> Tensor:
        """The log-density of each frame under each state's whole mixture. Differentiable.

        It takes O(B·T·K·M·D) time, or D times that for full covariances, and works in float64.

        Args:
            observations: [B, T, D] frames.

        Returns:
            [B, T, K] log-densities, in the parameters' type but in float32 at least.

        Raises:
            ValueError: if the observations have another shape.

        Example:
            >>> import torch
            >>> from torchhmm.nn import GaussianMixture
            >>> emissions = GaussianMixture(1, 1, 2, means=torch.tensor([[[-2.0], [2.0]]]))
            >>> emissions(torch.tensor([[[-2.0], [0.0], [2.0]]])).detach().flatten()
            tensor([-1.6118, -2.9189, -1.6118])
        """
        self._check_observations(observations)
        return self._as_scores(self._joint_log_densities(observations).logsumexp(2), observations)

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        responsibilities = self._joint_log_densities(frames).softmax(2)
        shares = responsibilities * in_float64(occupancies).unsqueeze(2)
        return self._with_component_counts(frames, shares)

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        logits = self.weights.logits
        counts = statistics["occupancies"].to(widest_float(logits)).to(logits.device)
        self.weights.update(counts.view(self.num_states, -1), pseudo_count)
        super().update(statistics, pseudo_count)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        components, _ = draw(self.weights()[states], generator)
        num_components = self.means.shape[1]
        return self._draw_from(states * num_components + components, generator)

    def expected_frames(self) -> Tensor:
        return (in_float64(self.weights()).exp().unsqueeze(2) * in_float64(self.means)).sum(1)

    def _with_component_counts(self, frames: Tensor, shares: Tensor) -> dict[str, Tensor]:
        """The statistics, when the components take the `shares` [N, K, M] of the frames."""
        shares = shares.flatten(1)
        return self._moments(frames, shares) | {"occupancies": shares.sum(0)}

    def _starting_statistics(self, start: Start) -> dict[str, Tensor]:
        """K-means divides each state's frames among its components. Their weights stay as they are."""
        points = standardised(self.points_of(start.frames).cpu())
        components = self.means.shape[1]
        shares = points.new_zeros(len(points), self.num_states, components)
        for state, occupancies in enumerate(start.occupancies.cpu().T):
            members = (occupancies > 0).nonzero()[:, 0] if occupancies.any() else torch.arange(len(points))
            shares[members, state, k_means(points[members], components, start.generator)] = 1.0
        # Components that got no frame must still differ.
        shares += torch.rand(shares.shape, generator=start.generator, dtype=shares.dtype) / len(points) / components
        statistics = self._with_component_counts(start.frames, shares.to(in_float64(start.occupancies).device))
        return statistics | {"occupancies": torch.zeros_like(statistics["occupancies"])}

    def _joint_log_densities(self, observations: Tensor) -> Tensor:
        """[n, K, M]: log P(frame, component | state), from observations [..., D]."""
        log_densities = self._log_densities(observations).unflatten(1, self.means.shape[:2])
        return log_densities + in_float64(self.weights())
