"""Pairs recordings with their labels by name, and analyses them."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.numerics import widest_float
from torchhmm.speech.options import FRAME_SECONDS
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
    """An analysed recording, over just its labelled time."""

    labels: Labels
    mel_cepstra: Tensor
    """[T, 25]"""
    f0: Tensor
    """[T] in Hz; 0 where unvoiced."""


def label_files(paths: Paths) -> list[str]:
    """The files among and under `paths` that are not sound, so sound and labels may share a folder.

    If some are named outright or end in .lab, they alone count.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files = [path for path in find_files(paths) if not audio.is_sound_file(path)]
    named = {os.fspath(path) for path in paths}
    preferred = [path for path in files if path in named or path.lower().endswith(".lab")]
    return preferred or files


def by_stem(paths: Iterable[str]) -> dict[str, str]:
    """Each path under its file's name without the ending. No two may share one."""
    paths_by_stem: dict[str, str] = {}
    for path in paths:
        first = paths_by_stem.setdefault(Path(path).stem, path)
        if first != path:
            raise InputError(f"{path}: {first} has the same name; keep one, or rename it")
    return paths_by_stem


def pair_up(sounds: Paths, labels: Paths, encoding: str | None) -> list[Recording]:
    """Every label file needs a recording. Recordings without labels are left out."""
    sound_paths = by_stem(filter(audio.is_sound_file, find_files(sounds)))
    label_paths = by_stem(label_files(labels))
    if not sound_paths or not label_paths:
        missing = "labels" if sound_paths else "WAV or FLAC files"
        raise InputError(f"there are no {missing}; give the sound first, then the labels")
    for stem, path in label_paths.items():
        if stem not in sound_paths:
            raise InputError(
                f"{path}: there is no {stem}.wav or {stem}.flac to go with it; add that, or remove the labels"
            )
    return [Recording(path=sound_paths[stem], labels=read_labels(path, encoding)) for stem, path in label_paths.items()]


def analyse(recordings: list[Recording], device: torch.device, progress: Progress) -> list[Utterance]:
    """The mel-cepstra are computed on `device`, but the utterances are on the CPU."""
    dtype = widest_float(torch.empty(0, device=device))
    utterances = []
    for recording in recordings:
        samples = audio.read_audio(recording.path)
        cepstra = mel_cepstra(torch.from_numpy(samples).to(dtype).to(device)).float().cpu()
        frames = _labelled_frames(recording, len(cepstra))
        f0 = audio.track_pitch(samples, len(cepstra))
        utterances.append(Utterance(labels=recording.labels, mel_cepstra=cepstra[frames], f0=f0[frames]))
        progress("analysis", len(utterances), len(recordings))
    return utterances


def _labelled_frames(recording: Recording, recorded_frames: int) -> Tensor:
    """The numbers of the frames that the labels cover. If they run a little over, the last frame is repeated."""
    labels = recording.labels
    frames = labels.start + torch.arange(labels.ends[-1] if labels.ends else recorded_frames)
    if frames[-1] >= recorded_frames + _OVERHANG:
        labelled_seconds = float(frames[-1]) * FRAME_SECONDS
        recorded_seconds = recorded_frames * FRAME_SECONDS
        cause = f"the labels end at {labelled_seconds:.2f} s, but {recording.path} at {recorded_seconds:.2f} s"
        raise error_at(labels.name, labels.lines[-1], f"{cause}; check that they belong together")
    return frames.clamp(max=recorded_frames - 1)
