"""Pairs recordings with their labels by name, and analyses them."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.numerics import widest_float
from torchhmm.speech.options import FRAME_SECONDS, STATES
from torchhmm.speech.recordings import audio
from torchhmm.speech.recordings.analysis import mel_cepstra
from torchhmm.speech.recordings.labels import Labels, read_labels
from torchhmm.storage.errors import InputError, error_at
from torchhmm.storage.text import PathLike, find_files

Paths = PathLike | Iterable[PathLike]
Progress = Callable[[str, int, int], None]
"""Takes a stage's name, how much of it is done, and how much there is."""

# Labels may outlast their recording by this many frames.
_OVERHANG = 20


class Recording(NamedTuple):
    path: str
    labels: Labels


class Utterance(NamedTuple):
    labels: Labels
    mel_cepstra: Tensor
    """[T, 25], over just the labelled time."""
    f0: Tensor
    """[T]"""


def label_files(paths: Paths) -> list[str]:
    """Where there are .lab files, they alone count, so sound and labels may share a folder."""
    files = [path for path in find_files(paths) if not path.lower().endswith(audio.SUFFIXES)]
    named = {os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)}
    return [path for path in files if path in named or path.lower().endswith(".lab")] or files


def by_stem(paths: Iterable[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for path in paths:
        if found.setdefault(Path(path).stem, path) != path:
            raise InputError(f"{path}: {found[Path(path).stem]} has the same name; keep one, or rename it")
    return found


def pair_up(sounds: Paths, labels: Paths, encoding: str | None) -> list[Recording]:
    """Every label file needs a recording. Recordings without labels are left out."""
    recorded = by_stem(path for path in find_files(sounds) if path.lower().endswith(audio.SUFFIXES))
    labelled = by_stem(label_files(labels if isinstance(labels, str | os.PathLike) else list(labels)))
    if not recorded or not labelled:
        raise InputError(
            f"there are no {'labels' if recorded else 'WAV or FLAC files'}; give the sound first, then the labels"
        )
    for stem, path in labelled.items():
        if stem not in recorded:
            raise InputError(
                f"{path}: there is no {stem}.wav or {stem}.flac to go with it; add that, or remove the labels"
            )
    return [Recording(recorded[stem], read_labels(path, encoding)) for stem, path in labelled.items()]


def analyse(recordings: list[Recording], device: torch.device, progress: Progress) -> list[Utterance]:
    utterances, dtype = [], widest_float(torch.empty(0, device=device))
    for done, (path, labels) in enumerate(recordings, start=1):
        samples = audio.read_audio(path)
        cepstra = mel_cepstra(torch.from_numpy(samples).to(dtype).to(device)).float().cpu()
        frames = torch.arange(labels.ends[-1] if labels.ends else len(cepstra)) + labels.start
        if frames[-1] >= len(cepstra) + _OVERHANG:
            labelled, recorded = float(frames[-1]) * FRAME_SECONDS, len(cepstra) * FRAME_SECONDS
            message = f"the labels end at {labelled:.2f} s, but {path} at {recorded:.2f} s"
            raise error_at(labels.name, labels.lines[-1], f"{message}; check that they belong together")
        frames = frames.clamp(max=len(cepstra) - 1)
        utterances.append(Utterance(labels, cepstra[frames], audio.track_pitch(samples, len(cepstra))[frames]))
        progress("analysis", done, len(recordings))
    return utterances


def check_trainable(utterance: Utterance) -> None:
    labels, frames = utterance.labels, len(utterance.f0)
    if frames < STATES * len(labels.phones):
        raise InputError(
            f"{labels.name}: {len(labels.phones)} phones need 25 ms each, "
            f"but last {frames * FRAME_SECONDS:.2f} s; check the labels"
        )
