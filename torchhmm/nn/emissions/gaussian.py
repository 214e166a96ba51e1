"""Emissions of real vectors: a Gaussian, or a mixture of Gaussians, for each state."""

import torch
from torch import Tensor

from torchhmm.nn.distribution import Distributions, given_or_random, seeded_generator
from torchhmm.nn.emissions.gaussian_base import Covariance, GaussianEmissions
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
        covariance: "diag" for a variance per feature, or "full" for a matrix.
        means: [K, D] to start from. By default `HMM.fit` places them by k-means.
        covariances: [K, D] variances to start from, or [K, D, D] matrices if `covariance` is "full". By default
            every variance is 1, until `HMM.fit` places the means and gives each state the variances of the data.
        min_variance: EM keeps the variance in every direction at least this large.
        seed: decides the random means and k-means. Torch's global generator is not touched.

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
        means: Tensor | None = None,
        covariances: Tensor | None = None,
        min_variance: float = 1e-6,
        seed: int = 0,
    ) -> None:
        super().__init__((num_states,), num_features, covariance, means, covariances, min_variance, seed)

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
        self._check_observations(frames[None])
        return self._moments(frames, occupancies)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._draw_from(states, generator)


class GaussianMixture(GaussianEmissions):
    """Emissions for an `HMM` whose observations are [B, T, D] frames: each state has a mixture of M Gaussians.

    Read its parameters as `.log_weights`, `.means` and `.covariances`. EM can fit them, and so can any optimiser.

    Args:
        num_states: K, the HMM's number of states.
        num_features: D.
        num_components: M.
        covariance: "diag" for a variance per feature, or "full" for a matrix.
        log_weights: [K, M] to start from; equal by default. Rows are normalised for you.
        means: [K, M, D] to start from. By default `HMM.fit` places them by k-means.
        covariances: [K, M, D] variances to start from, or [K, M, D, D] matrices if `covariance` is "full". By default
            every variance is 1, until `HMM.fit` places the means and gives each Gaussian the variances of the data.
        min_variance: EM keeps the variance in every direction at least this large.
        seed: decides the random means and k-means. Torch's global generator is not touched.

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
        log_weights: Tensor | None = None,
        means: Tensor | None = None,
        covariances: Tensor | None = None,
        min_variance: float = 1e-6,
        seed: int = 0,
    ) -> None:
        shape = (num_states, check_count("num_components", num_components))
        super().__init__(shape, num_features, covariance, means, covariances, min_variance, seed)
        scores = given_or_random("log_weights", log_weights, "[K, M]", shape, seeded_generator(seed), spread=0.0)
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
        self._check_observations(frames[None])
        responsibilities = self._joint_log_densities(frames).softmax(2)
        shares = responsibilities * in_float64(occupancies).unsqueeze(2)
        return self._moments(frames, shares.flatten(1))

    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        logits = self.weights.logits
        counts = statistics["occupancies"].to(widest_float(logits)).to(logits.device)
        self.weights.update(counts.view(self.num_states, -1), pseudo_count)
        super().update(statistics, pseudo_count)

    def sample(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        components, _ = draw(self.weights()[states], generator)
        num_components = self.means.shape[1]
        return self._draw_from(states * num_components + components, generator)

    def _joint_log_densities(self, observations: Tensor) -> Tensor:
        """[n, K, M]: log P(frame, component | state), from observations [..., D]."""
        log_densities = self._log_densities(observations).unflatten(1, self.means.shape[:2])
        return log_densities + in_float64(self.weights())
