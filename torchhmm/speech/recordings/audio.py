"""Sound files, pitch and the vocoder: all that needs the `speech` extra."""

import math
import os
import wave
from importlib import import_module
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.speech.options import FFT_SIZE, FRAME_SECONDS, MAX_SECONDS, SAMPLE_RATE, SHIFT
from torchhmm.speech.recordings.analysis import FULL_SCALE, log_spectra
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write

SUFFIXES = (".wav", ".flac")


def library(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, OSError):
        raise InputError("sound needs the `speech` extra; run `pip install pyworld-prebuilt soundfile soxr`") from None


def read_audio(path: PathLike) -> ndarray:
    """Mono float64 at 16 kHz, with full scale at 1."""
    soundfile = library("soundfile")
    try:
        with open(path, "rb") as stream, soundfile.SoundFile(stream) as file:
            if file.frames > MAX_SECONDS * file.samplerate:
                raise InputError(f"{path}: it is longer than {MAX_SECONDS} seconds; split it into utterances")
            samples, rate = file.read(dtype="float64", always_2d=True).mean(1), file.samplerate
    except soundfile.SoundFileError as error:
        raise InputError(
            f"{path}: not a whole WAV or FLAC file ({getattr(error, 'error_string', error)}); copy it again"
        ) from None
    if len(samples) == 0 or not np.isfinite(samples).all():
        raise InputError(f"{os.fspath(path)}: it has no samples, or some that are not numbers; check the file")
    return samples if rate == SAMPLE_RATE else library("soxr").resample(samples, rate, SAMPLE_RATE)


def write_wav(path: PathLike, samples: Tensor) -> None:
    """16 bits. Sound that would clip is turned down."""
    scale = (FULL_SCALE - 1) / max(float(samples.abs().max()), 1.0)
    with safe_write(path) as stream, wave.open(stream, "wb") as file:
        file.setparams((1, 2, SAMPLE_RATE, len(samples), "NONE", ""))
        file.writeframes((samples * scale).round().short().numpy().tobytes())


def track_pitch(samples: ndarray, frames: int) -> Tensor:
    """[frames] F0 in Hz, and 0 where unvoiced: WORLD's DIO and StoneMask."""
    world, samples = library("pyworld"), np.ascontiguousarray(samples)
    rough, times = world.dio(
        samples, SAMPLE_RATE, f0_floor=60.0, f0_ceil=600.0, frame_period=1000 * FRAME_SECONDS, speed=2
    )
    f0 = torch.from_numpy(world.stonemask(samples, rough, times, SAMPLE_RATE)).float()
    return torch.nn.functional.pad(f0, (0, frames - len(f0)))


def vocode(mel_cepstra: Tensor, f0: Tensor) -> Tensor:
    """[80 T] float32 samples by WORLD, from [T, 25] and [T]. Voiced frames get more noise towards the top."""
    count = len(f0)
    # WORLD extrapolates from the last two frames, and needs a longer FFT than the analysis has for low voices.
    rows = torch.arange(count + 2).clamp(max=count - 1)
    power = (
        (2 * (log_spectra(mel_cepstra.cpu().double()[rows], 2 * FFT_SIZE) - math.log(FULL_SCALE)))
        .exp()
        .clamp(1e-30, 1e6)
    )
    noise = 10 ** torch.linspace(-2.0, -0.3, FFT_SIZE + 1, dtype=torch.float64)
    pitch = f0.cpu().double()[rows].clamp(0, SAMPLE_RATE / 8)
    arrays = (own.contiguous().numpy() for own in (pitch, power, noise.where(pitch[:, None] > 0, 1.0)))
    return torch.from_numpy(
        library("pyworld").synthesize(*arrays, SAMPLE_RATE, 1000 * FRAME_SECONDS)[: count * SHIFT]
    ).float()
