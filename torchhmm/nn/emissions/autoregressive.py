"""Gaussian emissions whose mean depends on the frames before."""

import torch
from torch import Tensor, nn

from torchhmm.nn.distribution import Values, as_values, given_or_random, seeded_generator
from torchhmm.nn.emissions.base import Start, converted
from torchhmm.nn.emissions.normal import exact, full
from torchhmm.nn.emissions.normal.base import Covariance, GaussianEmissions
from torchhmm.nn.emissions.windows import windows_of
from torchhmm.ops.chain.inputs import check_shape
from torchhmm.ops.numerics import MIN_OCCUPANCY, in_float64
from torchhmm.ops.semirings import check_count

# A combination of regressors that varies less than this, beside the others, is taken to be constant.
_RANK_TOLERANCE = 1e-12


class Autoregressive(GaussianEmissions):
    """Emissions for an `HMM` of [B, T, D] frames, in which each state predicts a frame from the `order` frames before.

    In state k, frame t is `intercepts[k] + Σ coefficients[k, i] @ frame[t - 1 - i]`, plus Gaussian noise. The first
    `order` frames of a row are taken as given, and score 0.

    Args:
        num_states: K, the HMM's number of states.
        num_features: D.
        order: how many earlier frames are read.
        covariance: of the noise; "diag", "full", "tied" or "spherical", as for `Gaussian`.
        intercepts: [K, D] to start from. By default `HMM.fit` estimates these and the coefficients from the data.
        coefficients: [K, order, D, D] to start from, with the latest frame first.
        covariances: to start from, shaped as for `Gaussian`.
        min_variance: EM keeps the variance in every direction at least this large. By default it follows the data.
        seed: decides the random start. Torch's global generator is not touched.
        allow_missing: a frame scores 0 if it, or any of the frames that it is predicted from, holds a NaN.

    Example:
        >>> import torch
        >>> from torchhmm.nn import HMM, Autoregressive
        >>> hmm = HMM(1, Autoregressive(1, 1))
        >>> history = hmm.fit([64.0, 32.0, 16.0, 8.0, 4.0])
        >>> round(hmm.emissions.coefficients.item(), 3)
        0.5
    """

    centre: Tensor
    """[1, D]. Earlier frames are measured from here, so that an offset costs no digits; `means` follow such frames."""

    def __init__(
        self,
        num_states: int,
        num_features: int,
        order: int = 1,
        *,
        covariance: Covariance = "diag",
        intercepts: Values | None = None,
        coefficients: Values | None = None,
        covariances: Values | None = None,
        min_variance: float | None = None,
        seed: int = 0,
        allow_missing: bool = False,
    ) -> None:
        shape: tuple[int, ...] = (num_states,)
        if intercepts is not None:
            check_shape("intercepts", as_values(intercepts), (num_states, num_features), "[K, D]")
        elif coefficients is not None:
            intercepts = [[0.0] * num_features] * num_states
        super().__init__(shape, num_features, covariance, intercepts, covariances, min_variance, seed, allow_missing)
        self.order = check_count("order", order)
        shape = (num_states, order, num_features, num_features)
        first_values = given_or_random(
            "coefficients", coefficients, "[K, order, D, D]", shape, seeded_generator(seed), 0.0
        )
        self.coefficients = nn.Parameter(first_values.to(self.means.dtype))
        self.register_buffer("centre", first_values.new_zeros(1, num_features, dtype=self.means.dtype))
        self._keep_starting_values()

    @property
    def intercepts(self) -> Tensor:
        """[K, D]: each state's mean frame after frames of zeros."""
        return self.means - self.coefficients.sum(1) @ self.centre[0]

    def forward(self, observations: Tensor) -> Tensor:
        """The log-density of each frame under each state, given the frames before it. Differentiable.

        Args:
            observations: [B, T, D] frames.

        Returns:
            [B, T, K] log-densities, which are 0 for the first `order` frames.

        Example:
            >>> import torch
            >>> from torchhmm.nn import Autoregressive
            >>> walk = Autoregressive(1, 1, intercepts=[[0.0]], coefficients=[[[[1.0]]]])
            >>> walk(torch.full((1, 2, 1), 7.0)).detach().flatten()
            tensor([ 0.0000, -0.9189])
        """
        self._check_observations(observations)
        live = torch.ones_like(observations[:, :, 0], dtype=torch.bool)
        windows, _ = windows_of(observations, live, self.order)
        return self.score_frames(windows).view(*live.shape, self.num_states)

    def score_frames(self, frames: Tensor) -> Tensor:
        windows, is_scored = self._usable(frames)
        factors = self._factors()
        chunks = exact.chunks_of(windows, self.means.numel())
        log_densities = exact.joined(
            [full.log_densities(self._misses(windows[chunk]), factors, None) for chunk in chunks]
        )
        return self._as_scores(log_densities.where(is_scored[:, None], 0.0), frames[None])[0]

    def statistics(self, frames: Tensor, occupancies: Tensor) -> dict[str, Tensor]:
        """The weighted products of (1, the earlier frames, the prediction's miss) with themselves."""
        windows, is_scored = self._usable(frames)
        shares = in_float64(occupancies) * is_scored[:, None]
        products = []
        for chunk in exact.chunks_of(windows, self.means.numel() * (self.order + 1)):
            earlier = self._earlier(windows[chunk]).flatten(1).T.expand(self.num_states, -1, -1)
            columns = torch.cat([torch.ones_like(earlier[:, :1]), earlier, self._misses(windows[chunk])], 1)
            products.append((columns * shares[chunk].T.unsqueeze(1)) @ columns.mT)
        return {"products": sum(products[1:], products[0])}

    @torch.no_grad()
    def update(self, statistics: dict[str, Tensor], pseudo_count: float) -> None:
        """Weighted least squares of the misses on the regressors that are not frozen."""
        products = in_float64(statistics["products"])
        size = self.num_features
        is_free = [self.means.requires_grad, *[self.coefficients.requires_grad] * (self.order * size)]
        gram = products[:, :-size, :-size]
        cross = products[:, :-size, -size:]
        norms = gram.diagonal(dim1=1, dim2=2)
        is_used = torch.tensor(is_free, device=gram.device) & (norms > 0) & (products[:, :1, 0] > MIN_OCCUPANCY)
        units = norms.rsqrt().where(is_used, 0.0).unsqueeze(2)
        inverse = torch.linalg.pinv(units * gram * units.mT, rtol=_RANK_TOLERANCE, hermitian=True)
        changes = units * (inverse @ (units * cross))
        self.means.add_(converted(changes[:, 0], like=self.means))
        self.coefficients.add_(converted(changes[:, 1:].unflatten(1, (self.order, size)).mT, like=self.means))
        scatters = products[:, -size:, -size:] - changes.mT @ cross
        counts = products[:, :1, 0].expand(-1, size)
        self._update_covariances(scatters.diagonal(dim1=1, dim2=2) if self.shears is None else scatters, counts)

    def adapt_to(self, frames: Tensor) -> None:
        super().adapt_to(frames[:, -1])

    @torch.no_grad()
    def start_from(self, start: Start) -> None:
        if (self.needs_start or not start.keeps_given) and self.means.requires_grad:
            self.centre.copy_(converted(in_float64(start.frames[:, -1]).nanmean(0).nan_to_num(), like=self.centre))
        super().start_from(start)

    def points_of(self, frames: Tensor) -> Tensor:
        """What one autoregression over all the frames leaves unexplained."""
        centred = (in_float64(frames) - in_float64(frames[:, -1]).nanmean(0)).nan_to_num().cpu()
        earlier = centred[:, :-1].flatten(1)
        return centred[:, -1] - earlier @ torch.linalg.lstsq(earlier, centred[:, -1], driver="gelsd").solution

    def means_after(self, earlier: Tensor) -> Tensor:
        """[..., K, D] in float64: each state's mean after frames [..., K, order, D], the latest of them last."""
        centred = (earlier - in_float64(self.centre[0])).flip(-2)
        return in_float64(self.means) + torch.einsum("koij,...koj->...ki", in_float64(self.coefficients), centred)

    def sample_rows(self, states: Tensor, generator: torch.Generator | None) -> Tensor:
        batch, steps = states.shape
        gaussians = states.clamp(min=0)
        noise = self._noise_of(gaussians.flatten(), generator).view(batch, steps, self.num_features)
        rows = torch.arange(batch, device=noise.device)
        frames = in_float64(self.centre[0]).repeat(batch, self.order + steps, 1)
        for step, current in enumerate(gaussians.to(noise.device).unbind(1)):
            earlier = frames[:, None, step : step + self.order].expand(-1, self.num_states, -1, -1)
            frames[:, self.order + step] = self.means_after(earlier)[rows, current] + noise[:, step]
        return converted(frames[:, self.order :], like=self.means) * (states >= 0).unsqueeze(2)

    def _usable(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """The windows in float64, with zeros in those that are not scored; and [N] bool, which are."""
        windows = in_float64(windows)
        # Without `allow_missing`, a NaN spoils its row when it is the latest frame.
        is_scored = ~windows[:, :-1].isnan().flatten(1).any(1)
        is_latest_missing = windows[:, -1].isnan().any(1)
        is_scored = is_scored & ~is_latest_missing if self.allow_missing else is_scored | is_latest_missing
        return windows.where(is_scored[:, None, None], 0.0), is_scored

    def _earlier(self, windows: Tensor) -> Tensor:
        """[n, order, D], latest first."""
        return windows[:, :-1].flip(1) - in_float64(self.centre[0])

    def _misses(self, windows: Tensor) -> Tensor:
        """[K, D, n]"""
        weights = in_float64(self.coefficients).transpose(1, 2).flatten(2)
        return windows[:, -1].T - in_float64(self.means)[:, :, None] - weights @ self._earlier(windows).flatten(1).T
