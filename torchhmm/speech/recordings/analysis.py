"""Mel-cepstral analysis (Fukada, Tokuda, Kobayashi and Imai 1992), for all frames at once."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchhmm.ops.numerics import widest_float
from torchhmm.speech.options import COEFFICIENTS, FFT_SIZE, FRAME_SAMPLES, SHIFT, WARPING

FULL_SCALE = 32768
"""Samples are analysed in 16-bit units, as SPTK and HTS have them."""
POWER_FLOOR = 1e-4
"""Far below the noise of 16 bits, but it gives digital silence a logarithm."""

_NEWTON_STEPS = 50
_TOLERANCE = 1e-6
_SMOOTHING_BINS = 9
_FRAMES_AT_ONCE = 1024


def mel_cepstra(samples: Tensor) -> Tensor:
    """The mel-cepstra of sound (Fukada, Tokuda, Kobayashi and Imai 1992), as a `Voice` analyses its recordings.

    They agree with SPTK's `mcep` for order 24, α = 0.42, a Blackman window of 25.6 ms every 5 ms, and samples in
    16-bit units. The time is linear in the number of frames. There is no gradient.

    Args:
        samples: [..., N] floats at 16 kHz, with full scale at 1, on any device.

    Returns:
        [..., 1 + N // 80, 25], in the samples' type but in float32 at least. Frame t is centred on sample 80 t.
        The first coefficient is the log of the level, and the others give the shape of the spectrum.

    Raises:
        TypeError: if the samples are not a floating-point tensor.

    Example:
        >>> import torch, torchhmm
        >>> noise = 0.1 * torch.randn(800, generator=torch.Generator().manual_seed(0))
        >>> quiet, loud = torchhmm.mel_cepstra(torch.stack([noise, 2 * noise]))
        >>> quiet.shape
        torch.Size([11, 25])
        >>> round((loud - quiet)[5, 0].exp().item(), 2)  # twice the level
        2.0
    """
    if not isinstance(samples, Tensor) or not samples.is_floating_point() or samples.dim() == 0:
        raise TypeError("samples must be a floating-point tensor of shape [..., N]")
    wide = samples.detach().to(widest_float(samples))
    window = torch.blackman_window(FRAME_SAMPLES, periodic=False, dtype=wide.dtype, device=wide.device)
    window = FULL_SCALE / window.norm() * window
    half = FRAME_SAMPLES // 2
    frames = pad(wide, (half, FRAME_SAMPLES - half)).unfold(-1, FRAME_SAMPLES, SHIFT)
    batches = frames.reshape(-1, FRAME_SAMPLES).split(_FRAMES_AT_ONCE)
    cepstra = torch.cat([_fit(_log_periodogram(batch * window)) for batch in batches])
    return cepstra.view(*frames.shape[:-1], COEFFICIENTS).to(torch.promote_types(samples.dtype, torch.float32))


def log_spectra(mel_cepstra: Tensor, fft_size: int = FFT_SIZE) -> Tensor:
    """[..., fft_size / 2 + 1] natural logs of amplitudes, from [..., 25]."""
    return mel_cepstra @ _cosines(mel_cepstra.shape[-1], fft_size, like=mel_cepstra)


def _cosines(count: int, fft_size: int, *, like: Tensor) -> Tensor:
    """[count, bins]: cos(m β), where β is a bin's frequency on the warped axis."""
    plain = torch.linspace(0, math.pi, fft_size // 2 + 1, dtype=like.dtype, device=like.device)
    warped = plain + 2 * torch.atan2(WARPING * plain.sin(), 1 - WARPING * plain.cos())
    return (torch.arange(count, device=like.device)[:, None] * warped).cos()


def _log_periodogram(frames: Tensor) -> Tensor:
    spectra = torch.fft.rfft(frames, FFT_SIZE)
    return (spectra.real.square() + spectra.imag.square() + POWER_FLOOR).log_()


class _Criterion:
    """The mean over frequencies of exp(R) - R, where R is the log ratio of the periodogram to the model's power.

    It is convex in the mel-cepstra.
    """

    def __init__(self, like: Tensor) -> None:
        cosines = _cosines(2 * COEFFICIENTS - 1, FFT_SIZE, like=like)
        # Mel-cepstra times this are the model's log power.
        self._basis = 2 * cosines[:COEFFICIENTS]
        # The bins cover half the circle, so all but the first and the last stand for two.
        self._bin_weights = torch.full_like(cosines[0], 2 / FFT_SIZE)
        self._bin_weights[[0, -1]] /= 2
        self._weighted_cosines = (cosines * self._bin_weights).T
        self._mean_cosines = self._weighted_cosines.sum(0)[:COEFFICIENTS]
        orders = torch.arange(COEFFICIENTS, device=like.device)
        self._hankel_lags = (orders[:, None] + orders).flatten()
        self._toeplitz_lags = (orders[:, None] - orders).abs().flatten()

    def first_guess(self, log_power: Tensor) -> Tensor:
        """Fits the power smoothed over neighbouring bins, which lies near the harmonics' peaks, as the answer does."""
        power = log_power.exp()[:, None]
        smooth = avg_pool1d(power, _SMOOTHING_BINS, stride=1, padding=_SMOOTHING_BINS // 2, count_include_pad=False)
        # MPS has no singular values.
        inverse = torch.linalg.pinv(self._basis.cpu()).to(self._basis.device)
        return smooth[:, 0].log_() @ inverse

    def newton_step(self, cepstra: Tensor, log_power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The [n] losses, the [n, 25] steps, and the [n] gains that the steps promise. Overwrites `log_power`."""
        log_ratios = log_power.addmm_(cepstra, self._basis, alpha=-1)
        autocorrelations = log_ratios.exp() @ self._weighted_cosines
        losses = autocorrelations[:, 0] - log_ratios @ self._bin_weights
        downhill = autocorrelations[:, :COEFFICIENTS] - self._mean_cosines
        # The Hessian is Hankel plus Toeplitz in the warped autocorrelation.
        hessians = autocorrelations[:, self._hankel_lags] + autocorrelations[:, self._toeplitz_lags]
        factors, _ = torch.linalg.cholesky_ex(hessians.view(-1, COEFFICIENTS, COEFFICIENTS))
        steps = torch.cholesky_solve(downhill[..., None], factors)[..., 0]
        return losses, steps, (steps * downhill).sum(1)


def _fit(log_power: Tensor) -> Tensor:
    """[n, 25] from `log_power` [n, bins], by Newton's method. A frame drops out once it has converged."""
    criterion = _Criterion(like=log_power)
    cepstra = criterion.first_guess(log_power)
    active = torch.arange(len(cepstra), device=cepstra.device)
    steps = torch.zeros_like(cepstra)
    best_losses = cepstra.new_full((len(cepstra),), math.inf)
    for _ in range(_NEWTON_STEPS):
        current = cepstra[active]
        losses, newton_steps, promised_gains = criterion.newton_step(current, log_power[active])
        # A step that overshot is taken half back.
        is_better = losses <= best_losses
        steps = newton_steps.where(is_better[:, None], steps / 2)
        cepstra[active] = current + steps.where(is_better[:, None], -steps)
        goes_on = ~is_better | (promised_gains > _TOLERANCE)
        active = active[goes_on]
        steps = steps[goes_on]
        best_losses = losses.where(is_better, best_losses)[goes_on]
        if len(active) == 0:
            break
    return cepstra
