"""Compares generated parameters with natural ones, frame by frame, outside pauses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhmm.learning.scores import Scores
from torchhmm.speech.generation.synthesis import Speech
from torchhmm.speech.recordings.corpus import Utterance
from torchhmm.speech.recordings.labels import PAUSES, Labels
from torchhmm.storage.errors import InputError

DECIBELS = 20 / math.log(10)


@dataclass(frozen=True)
class SpeechEvaluation(Scores):
    mcd: float
    """Mel-cepstral distortion of c1 to c24, in dB."""
    sharpness: float
    """How far the log spectrum swings about its level and tilt: its root mean square in dB, from c2 to c24."""
    natural_sharpness: float
    f0_rmse: float | None
    """In Hz, over the frames that both sides voice."""
    voicing_error: float
    """In percent."""
    utterances: int
    frames: int


def check_timed(labels: Labels) -> None:
    if not labels.ends:
        raise InputError(f"{labels.name}: scoring compares frame by frame, so the labels need times; add them")


def spoken_frames(labels: Labels) -> Tensor:
    """[T] bool"""
    lengths = torch.tensor([0, *(labels.ends or ())]).diff()
    return torch.tensor([phone not in PAUSES for phone in labels.phones]).repeat_interleave(lengths)


def _swing(cepstra: Tensor) -> Tensor:
    """[T] dB: the root mean square, on the mel axis, of the log spectrum of [T, n] coefficients after c0."""
    return DECIBELS * (cepstra.double().square().sum(1) / 2).sqrt()


def distortions(natural: Utterance, speech: Speech) -> Tensor:
    return _swing((natural.mel_cepstra - speech.mel_cepstra)[spoken_frames(natural.labels), 1:])


def score_speech(utterances: Sequence[Utterance], generated: Sequence[Speech]) -> SpeechEvaluation:
    kept = torch.cat([spoken_frames(own.labels) for own in utterances])
    if not kept.any():
        raise InputError("the labels hold nothing but pauses, so there is nothing to score")
    natural, made = (torch.cat([own.mel_cepstra for own in side])[kept] for side in (utterances, generated))
    natural_f0, f0 = (torch.cat([own.f0 for own in side])[kept] for side in (utterances, generated))
    both = (natural_f0 > 0) & (f0 > 0)
    return SpeechEvaluation(
        mcd=float(_swing((natural - made)[:, 1:]).mean()),
        sharpness=float(_swing(made[:, 2:]).mean()),
        natural_sharpness=float(_swing(natural[:, 2:]).mean()),
        f0_rmse=float((natural_f0 - f0)[both].square().mean().sqrt()) if both.any() else None,
        voicing_error=100 * float(((natural_f0 > 0) != (f0 > 0)).float().mean()),
        utterances=len(utterances),
        frames=len(natural),
    )
