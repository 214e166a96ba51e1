"""Mel-cepstral analysis (Fukada, Tokuda, Kobayashi and Imai 1992), for all frames at once."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.ops.numerics import widest_float
from torchhmm.speech.options import COEFFICIENTS, FFT_SIZE, SHIFT, WARPING, WINDOW

FULL_SCALE = 32768
"""Samples are analysed in 16-bit units, as SPTK and HTS have them."""
# Far below the noise of 16 bits, but it gives digital silence a logarithm.
POWER_FLOOR = 1e-4
_NEWTON_STEPS, _TOLERANCE = 50, 1e-6
_FRAMES_AT_ONCE = 1024


def _cosines(count: int, fft_size: int, like: Tensor) -> Tensor:
    """[count, bins]: cos(m β) on the warped frequency axis."""
    plain = torch.linspace(0, math.pi, fft_size // 2 + 1, dtype=like.dtype, device=like.device)
    warped = plain + 2 * torch.atan2(WARPING * plain.sin(), 1 - WARPING * plain.cos())
    return (torch.arange(count, device=like.device)[:, None] * warped).cos()


def log_spectra(mel_cepstra: Tensor, fft_size: int = FFT_SIZE) -> Tensor:
    """[..., fft_size / 2 + 1] natural logs of amplitudes, from [..., 25]."""
    return mel_cepstra @ _cosines(mel_cepstra.shape[-1], fft_size, mel_cepstra)


def mel_cepstra(samples: Tensor) -> Tensor:
    """[..., 1 + N // 80, 25] from [..., N] samples at 16 kHz and full scale 1. Frame t is centred on sample 80 t."""
    if not isinstance(samples, Tensor) or not samples.is_floating_point() or samples.dim() == 0:
        raise TypeError("samples must be a floating-point tensor of shape [..., N]")
    wide = samples.detach().to(widest_float(samples))
    window = torch.blackman_window(WINDOW, periodic=False, dtype=wide.dtype, device=wide.device)
    frames = pad(wide, (WINDOW // 2, WINDOW - WINDOW // 2)).unfold(-1, WINDOW, SHIFT)
    spectra = (
        torch.fft.rfft(own * (FULL_SCALE / window.norm() * window), FFT_SIZE)
        for own in frames.reshape(-1, WINDOW).split(_FRAMES_AT_ONCE)
    )
    fitted = torch.cat([_fit((own.real.square() + own.imag.square() + POWER_FLOOR).log_()) for own in spectra])
    return fitted.view(*frames.shape[:-1], COEFFICIENTS).to(torch.promote_types(samples.dtype, torch.float32))


def _fit(log_power: Tensor) -> Tensor:
    """Minimises the mean of exp(R) - R, where R is the log ratio of the periodogram to the model: a convex problem."""
    cosines = _cosines(2 * COEFFICIENTS - 1, FFT_SIZE, log_power)
    weights = torch.full_like(cosines[0], 2 / FFT_SIZE)
    weights[[0, -1]] /= 2
    basis, averaging, orders = (
        2 * cosines[:COEFFICIENTS],
        (cosines * weights).T,
        torch.arange(COEFFICIENTS, device=cosines.device),
    )
    means, sums, gaps = (
        averaging.sum(0)[:COEFFICIENTS],
        (orders[:, None] + orders).flatten(),
        (orders[:, None] - orders).abs().flatten(),
    )
    # A first guess from the power smoothed over neighbouring bins lies near the harmonics' peaks, as the answer does.
    smooth = torch.nn.functional.avg_pool1d(log_power.exp()[:, None], 9, 1, 4, count_include_pad=False)[:, 0].log_()
    fitted = smooth @ torch.linalg.pinv(basis.cpu()).to(basis.device)  # MPS has no singular values
    active, step = torch.arange(len(fitted), device=fitted.device), torch.zeros_like(fitted)
    losses = fitted.new_full((len(fitted),), math.inf)
    for _ in range(_NEWTON_STEPS):
        own = fitted[active]
        ratios = log_power[active].addmm_(own, basis, alpha=-1)
        moments = ratios.exp() @ averaging
        loss, gradient = moments[:, 0] - ratios @ weights, moments[:, :COEFFICIENTS] - means
        # The Hessian is Toeplitz plus Hankel in the warped autocorrelation.
        factors, _ = torch.linalg.cholesky_ex(
            (moments[:, sums] + moments[:, gaps]).view(-1, COEFFICIENTS, COEFFICIENTS)
        )
        newton = torch.cholesky_solve(gradient[..., None], factors)[..., 0]
        # A step that overshot is taken half back.
        is_better = loss <= losses
        step = newton.where(is_better[:, None], step / 2)
        fitted[active] = own + step.where(is_better[:, None], -step)
        goes_on = ~is_better | ((newton * gradient).sum(1) > _TOLERANCE)
        active, step, losses = active[goes_on], step[goes_on], loss.where(is_better, losses)[goes_on]
        if len(active) == 0:
            break
    return fitted
