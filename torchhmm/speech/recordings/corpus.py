"""Pairs recordings with their labels by name, and analyses them."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.ops.numerics import widest_float
from torchhmm.speech.options import FRAME_SECONDS
from torchhmm.speech.recordings import audio
from torchhmm.speech.recordings.analysis import mel_cepstra
from torchhmm.speech.recordings.label_files import Paths as Paths
from torchhmm.speech.recordings.label_files import label_files
from torchhmm.speech.recordings.labels import Labels, labels_of, read_transcripts
from torchhmm.speech.recordings.transcript import Transcript
from torchhmm.storage.errors import InputError, error_at
from torchhmm.storage.text import find_files

Progress = Callable[[str, int, int], None]
"""Takes a stage's name, how much of it is done, and how much there is."""

# Labels may outlast their recording by this many frames.
_OVERHANG = 20
# A recording may outlast its labels by this much without a warning.
_SPARE_SECONDS = 1.0
_SECONDS_OF_SLOW_PHONE = 0.5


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


def pair_up(sounds: Paths, labels: Paths, encoding: str | None) -> list[Recording]:
    """Every label file needs a recording. Recordings without labels are left out."""
    sound_paths: dict[str, list[str]] = {}
    for path in dict.fromkeys(filter(audio.is_sound_file, find_files(sounds))):
        sound_paths.setdefault(Path(path).stem.casefold(), []).append(path)
    label_paths = label_files(labels)
    if not sound_paths or not label_paths:
        missing = "labels" if sound_paths else "WAV, FLAC or SPHERE files"
        raise InputError(f"there are no {missing}; give the sound first, then the labels")

    recordings: dict[str, Recording] = {}
    doubts = []
    for label_path in label_paths:
        for sound_path, transcript in _pairs_in(label_path, sound_paths, encoding):
            if sound_path in recordings:
                first = recordings[sound_path].labels.name
                raise InputError(f"{transcript.name}: {first} has the same name; keep one, or rename it")
            sample_rate, seconds = audio.rate_and_seconds(sound_path)
            recording = Recording(path=sound_path, labels=labels_of(transcript, sample_rate))
            recordings[sound_path] = recording
            if doubt := _doubt_about_length(recording, seconds):
                doubts.append(doubt)
    if doubts:
        others = f" (and likewise {len(doubts) - 1:,} more)" if len(doubts) > 1 else ""
        warnings.warn(f"{doubts[0]}{others}; check that they belong together, and start together", stacklevel=1)
    return list(recordings.values())


def _pairs_in(label_path: str, sound_paths: dict[str, list[str]], encoding: str | None) -> list[tuple[str, Transcript]]:
    """A file's utterances, each after its recording. A master label file may list more than there is sound for."""
    pairs = []
    unpaired = []
    for transcript in read_transcripts(label_path, encoding):
        path = Path(transcript.entry or os.path.abspath(label_path))
        if namesakes := sound_paths.get(path.stem.casefold()):
            pairs.append((_nearest(path, namesakes), transcript))
        else:
            unpaired.append(f"{transcript.name}: there is no {path.stem}.wav or {path.stem}.flac to go with it")
    if not pairs:
        raise InputError(f"{unpaired[0]}; add that, or remove the labels")
    if unpaired:
        total = len(pairs) + len(unpaired)
        warnings.warn(f"{unpaired[0]}; left out {len(unpaired):,} of the file's {total:,} utterances", stacklevel=1)
    return pairs


def _nearest(label_path: Path, namesakes: list[str]) -> str:
    """The recording whose path ends most like the labels'. In TIMIT, each speaker's folder has the same names."""
    likeness = {path: _likeness(label_path, Path(os.path.abspath(path))) for path in namesakes}
    best, *others = sorted(namesakes, key=likeness.__getitem__, reverse=True)
    if others and likeness[others[0]] == likeness[best]:
        raise InputError(f"{others[0]}: {best} has the same name; keep one, or rename it")
    return best


def _likeness(first: Path, second: Path) -> tuple[int, bool]:
    """How many folders agree, from the innermost outwards; then whether the names agree even in case."""
    folders = zip(reversed(first.parent.parts), reversed(second.parent.parts), strict=False)
    agreements = [one.casefold() == other.casefold() for one, other in folders]
    return [*agreements, False].index(False), first.stem == second.stem


def _doubt_about_length(recording: Recording, recorded_seconds: float) -> str | None:
    """Says so if the sound is much longer than its labels. Sound that is much shorter is refused in analysis."""
    labels = recording.labels
    lasts = f"{recording.path} lasts {recorded_seconds:.2f} s"
    if labels.ends is None:
        is_too_long = recorded_seconds > _SPARE_SECONDS + _SECONDS_OF_SLOW_PHONE * len(labels.phones)
        return f"{labels.name}: there are only {len(labels.phones)} phones, but {lasts}" if is_too_long else None
    labelled_seconds = (labels.start + labels.ends[-1]) * FRAME_SECONDS
    if recorded_seconds - labelled_seconds > min(_SPARE_SECONDS, labelled_seconds):
        return f"{labels.name}: the labels end at {labelled_seconds:.2f} s, but {lasts}"
    return None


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
