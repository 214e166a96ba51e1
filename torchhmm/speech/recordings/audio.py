"""Sound files, pitch and the vocoder: all that needs the `speech` extra."""

import math
import os
import struct
import sys
from collections.abc import Iterable
from importlib import import_module
from itertools import chain
from types import ModuleType
from typing import BinaryIO

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.speech.options import FFT_SIZE, FRAME_SECONDS, MAX_SECONDS, SAMPLE_RATE, SHIFT
from torchhmm.speech.recordings.analysis import FULL_SCALE, log_spectra
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write

_SUFFIXES = (".wav", ".flac", ".sph")
_FRAME_MILLISECONDS = 1000 * FRAME_SECONDS
# WORLD needs a longer FFT than the analysis has, for low voices.
_VOCODER_FFT_SIZE = 2 * FFT_SIZE
_SAMPLE_BYTES = 2
_HELD_BYTES = 30 * SAMPLE_RATE * _SAMPLE_BYTES
# What a WAV header says of a length that is unknown, or too great for it. Players then read to the end.
_UNKNOWN_SIZE = 0xFFFFFFFF


def is_sound_file(path: str) -> bool:
    return path.lower().endswith(_SUFFIXES)


def read_audio(path: PathLike) -> ndarray:
    """Mono float64 at 16 kHz, with full scale at 1."""
    soundfile = _library("soundfile")
    try:
        with open(path, "rb") as stream, soundfile.SoundFile(stream) as file:
            rate = file.samplerate
            if file.frames > MAX_SECONDS * rate:
                raise InputError(f"{path}: it is longer than {MAX_SECONDS} seconds; split it into utterances")
            samples = file.read(dtype="float64", always_2d=True).mean(1)
    except soundfile.SoundFileError as error:
        cause = getattr(error, "error_string", error)
        raise InputError(f"{path}: not a whole WAV or FLAC file ({cause}); copy it again") from None
    if len(samples) == 0 or not np.isfinite(samples).all():
        raise InputError(f"{os.fspath(path)}: it has no samples, or some that are not numbers; check the file")
    return samples if rate == SAMPLE_RATE else _library("soxr").resample(samples, rate, SAMPLE_RATE)


def rate_and_seconds(path: PathLike) -> tuple[int, float]:
    """From the header alone. A damaged file counts as empty here, and `read_audio` says what is wrong with it."""
    soundfile = _library("soundfile")
    try:
        with open(path, "rb") as stream, soundfile.SoundFile(stream) as file:
            return file.samplerate, file.frames / file.samplerate
    except soundfile.SoundFileError:
        return SAMPLE_RATE, 0.0


def write_wav(path: PathLike, samples: Tensor) -> None:
    """Mono, in 16 bits. Sound that would clip is turned down."""
    data = _as_16_bits(samples)
    with safe_write(path) as stream:
        stream.write(_wav_header(len(data)) + data)


def write_wav_in_pieces(path: PathLike, pieces: Iterable[Tensor]) -> None:
    """As `write_wav`, for sound that is still being made. A piece that would clip is turned down alone.

    The header gives the length, and a pipe cannot be rewound to mend it. So the first 30 seconds are held back,
    and only longer sound in a pipe has a header that says "unknown".
    """
    remaining = map(_as_16_bits, pieces)
    held = b""
    for data in remaining:
        held += data
        if len(held) > _HELD_BYTES:
            break
    with safe_write(path) as stream:
        if len(held) <= _HELD_BYTES:
            stream.write(_wav_header(len(held)) + held)
            return
        header_place = stream.tell() if _can_rewrite(stream) else None
        stream.write(_wav_header(_UNKNOWN_SIZE))
        size = 0
        for data in chain([held], remaining):
            stream.write(data)
            size += len(data)
        if header_place is not None:
            stream.seek(header_place)
            stream.write(_wav_header(size))
            stream.seek(0, os.SEEK_END)


def _as_16_bits(samples: Tensor) -> bytes:
    scale = (FULL_SCALE - 1) / max(float(samples.abs().max()), 1.0)
    return (samples * scale).round().short().numpy().astype("<i2").tobytes()


def _wav_header(data_bytes: int) -> bytes:
    """The `wave` module cannot write a header of unknown length."""
    # Integer samples, one channel, samples and bytes in a second, and bytes and bits in a sample.
    layout = struct.pack("<HHIIHH", 1, 1, SAMPLE_RATE, SAMPLE_RATE * _SAMPLE_BYTES, _SAMPLE_BYTES, 8 * _SAMPLE_BYTES)
    body = b"WAVE" + _chunk_start(b"fmt ", len(layout)) + layout + _chunk_start(b"data", data_bytes)
    return _chunk_start(b"RIFF", len(body) + data_bytes) + body


def _chunk_start(name: bytes, size: int) -> bytes:
    return name + struct.pack("<I", min(size, _UNKNOWN_SIZE))


def _can_rewrite(stream: BinaryIO) -> bool:
    """A file that a shell opened with >> can seek, and yet takes every write at its end."""
    if not stream.seekable():
        return False
    if sys.platform == "win32":
        return stream is not sys.stdout.buffer
    import fcntl

    try:
        return not fcntl.fcntl(stream.fileno(), fcntl.F_GETFL) & os.O_APPEND
    except OSError:
        # A stream in memory has no descriptor.
        return True


def track_pitch(samples: ndarray, frames: int) -> Tensor:
    """[frames] F0 in Hz, and 0 where unvoiced, by WORLD's DIO and StoneMask."""
    world = _library("pyworld")
    samples = np.ascontiguousarray(samples)
    rough_f0, times = world.dio(
        samples, SAMPLE_RATE, f0_floor=60.0, f0_ceil=600.0, frame_period=_FRAME_MILLISECONDS, speed=2
    )
    f0 = torch.from_numpy(world.stonemask(samples, rough_f0, times, SAMPLE_RATE)).float()
    return torch.nn.functional.pad(f0, (0, frames - len(f0)))


def vocode(mel_cepstra: Tensor, f0: Tensor) -> Tensor:
    """[80 T] float32 samples by WORLD, from `mel_cepstra` [T, 25] and `f0` [T]."""
    count = len(f0)
    # WORLD extrapolates from the last two frames, so the last one is repeated.
    frames = torch.arange(count + 2).clamp(max=count - 1)
    log_amplitudes = log_spectra(mel_cepstra.cpu().double()[frames], _VOCODER_FFT_SIZE) - math.log(FULL_SCALE)
    power = (2 * log_amplitudes).exp().clamp(1e-30, 1e6)
    pitch = f0.cpu().double()[frames].clamp(0, SAMPLE_RATE / 8)
    # Voiced frames get more noise towards the top of the spectrum, and unvoiced ones are all noise.
    voiced_noise = 10 ** torch.linspace(-2.0, -0.3, power.shape[1], dtype=torch.float64)
    aperiodicity = voiced_noise.where(pitch[:, None] > 0, 1.0)
    arrays = [tensor.contiguous().numpy() for tensor in (pitch, power, aperiodicity)]
    samples = _library("pyworld").synthesize(*arrays, SAMPLE_RATE, _FRAME_MILLISECONDS)
    return torch.from_numpy(samples[: count * SHIFT]).float()


def _library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, OSError):
        raise InputError("sound needs the `speech` extra; run `pip install pyworld-prebuilt soundfile soxr`") from None
