"""Two ways to restore the formants that averaging has flattened."""

import torch
from torch import Tensor

from torchhmm.speech.recordings.analysis import log_spectra

# Recorded spectra swing about this much more than generated ones.
_EMPHASIS = 1.12
# The limits in stretching a coefficient to its global variance.
_MIN_VARIANCE = 1e-10
_MAX_STRETCH = 3


def postfiltered(mel_cepstra: Tensor) -> Tensor:
    """[T, 25] with higher peaks and deeper valleys. Each frame keeps its tilt, c1, and its power."""
    sharpened = mel_cepstra.clone()
    sharpened[:, 2:] *= _EMPHASIS
    sharpened[:, 0] += _log_level(mel_cepstra) - _log_level(sharpened)
    return sharpened


def _log_level(mel_cepstra: Tensor) -> Tensor:
    """[T]: half the log of each frame's power."""
    return (2 * log_spectra(mel_cepstra)).logsumexp(1) / 2


def stretch_in_place(mel_cepstra: Tensor, is_spoken: Tensor, global_variance: Tensor) -> None:
    """Gives each coefficient but c0 the variance of natural speech, over the frames that `is_spoken` [T] picks."""
    spoken = mel_cepstra[is_spoken, 1:]
    if len(spoken) > 1:
        variance, mean = torch.var_mean(spoken, 0)
        stretch = (global_variance[1:] / variance.clamp(min=_MIN_VARIANCE)).sqrt().clamp(max=_MAX_STRETCH)
        mel_cepstra[is_spoken, 1:] = (spoken - mean) * stretch + mean
