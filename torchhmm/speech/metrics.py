"""Compares generated parameters with natural ones, frame by frame, outside pauses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhmm.learning.scores import Scores
from torchhmm.speech.generation.synthesis import Speech
from torchhmm.speech.recordings.corpus import Utterance
from torchhmm.speech.recordings.labels import Labels
from torchhmm.speech.recordings.phones import is_pause
from torchhmm.storage.errors import InputError

DECIBELS = 20 / math.log(10)
"""In one unit of an amplitude's natural log."""


@dataclass(frozen=True)
class SpeechEvaluation(Scores):
    """What `Voice.evaluate` measures, over the frames outside pauses."""

    mcd: float
    """Mel-cepstral distortion of c1 to c24, in dB."""
    sharpness: float
    """How far the log spectrum swings about its level and tilt: its root mean square in dB, from c2 to c24."""
    natural_sharpness: float
    """The same for the recordings."""
    f0_rmse: float | None
    """In Hz, over the frames that both sides voice; None if there are none."""
    voicing_error: float
    """The frames that only one side voices, in percent."""
    utterances: int
    frames: int


def check_timed(labels: Labels) -> None:
    if not labels.ends:
        raise InputError(f"{labels.name}: scoring compares frame by frame, so the labels need times; add them")


def distortions(natural: Utterance, speech: Speech) -> Tensor:
    """The mel-cepstral distortion of each frame outside pauses, in dB."""
    differences = natural.mel_cepstra - speech.mel_cepstra
    return _root_mean_square(differences[_spoken_frames(natural.labels), 1:])


def score_speech(utterances: Sequence[Utterance], generated: Sequence[Speech]) -> SpeechEvaluation:
    is_spoken = torch.cat([_spoken_frames(utterance.labels) for utterance in utterances])
    if not is_spoken.any():
        raise InputError("the labels hold nothing but pauses, so there is nothing to score")
    natural_cepstra = torch.cat([utterance.mel_cepstra for utterance in utterances])[is_spoken]
    natural_f0 = torch.cat([utterance.f0 for utterance in utterances])[is_spoken]
    cepstra = torch.cat([speech.mel_cepstra for speech in generated])[is_spoken]
    f0 = torch.cat([speech.f0 for speech in generated])[is_spoken]
    f0_errors = (natural_f0 - f0)[(natural_f0 > 0) & (f0 > 0)]
    is_voicing_wrong = (natural_f0 > 0) != (f0 > 0)
    return SpeechEvaluation(
        mcd=float(_root_mean_square((natural_cepstra - cepstra)[:, 1:]).mean()),
        sharpness=float(_root_mean_square(cepstra[:, 2:]).mean()),
        natural_sharpness=float(_root_mean_square(natural_cepstra[:, 2:]).mean()),
        f0_rmse=float(f0_errors.square().mean().sqrt()) if len(f0_errors) else None,
        voicing_error=100 * float(is_voicing_wrong.float().mean()),
        utterances=len(utterances),
        frames=len(natural_cepstra),
    )


def _spoken_frames(labels: Labels) -> Tensor:
    """[T] bool: false in pauses."""
    is_spoken = [not is_pause(phone) for phone in labels.phones]
    return torch.tensor(is_spoken).repeat_interleave(torch.tensor(labels.lengths))


def _root_mean_square(cepstra: Tensor) -> Tensor:
    """[T] dB: the root mean square, on the mel axis, of the log spectrum of [T, n] coefficients after c0."""
    return DECIBELS * (cepstra.double().square().sum(1) / 2).sqrt()
