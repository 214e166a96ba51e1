"""The utterances that a voice is trained on, laid end to end, with standardised features."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.mlpg import delta_features
from torchhmm.speech.model import Mixtures
from torchhmm.speech.options import FRAME_SECONDS, STATES
from torchhmm.speech.recordings.corpus import Utterance
from torchhmm.storage.errors import InputError

_MIN_SCALE = 1e-3
# The contour of an utterance with no voiced frame: about 150 Hz.
_DEFAULT_LOG_F0 = 5.0


class Standardised(NamedTuple):
    """Features with a mean of 0 and a variance of 1, and what it takes to bring them back to their units."""

    values: Tensor
    """[n, F]"""
    centre: Tensor
    """[F]"""
    scale: Tensor
    """[F]"""

    @classmethod
    def of(cls, features: Tensor, is_present: Tensor | None = None) -> "Standardised":
        """If `is_present` [n] picks any frames, they alone decide the centre and the scale."""
        sample = features if is_present is None or not is_present.any() else features[is_present]
        centre = sample.mean(0)
        scale = sample.std(0, correction=0).clamp(min=_MIN_SCALE)
        return cls(values=(features - centre) / scale, centre=centre, scale=scale)

    def restored(self, mixtures: Mixtures) -> Mixtures:
        """Densities of the standardised values as a model keeps them: in the features' units, as float32 on the CPU."""
        in_units = Mixtures(
            weights=mixtures.weights,
            means=mixtures.means * self.scale + self.centre,
            variances=mixtures.variances * self.scale.square(),
        )
        return in_units.to(torch.device("cpu"), torch.float32)


class TrainingSet:
    """U utterances, which training only reads. Frames are numbered through all of them, and so are states.

    Every phone of every utterance has five states of its own.
    """

    def __init__(self, utterances: list[Utterance], device: torch.device) -> None:
        for utterance in utterances:
            _check_long_enough(utterance)
        self.utterances = utterances
        self.device = device
        with_deltas = [delta_features(utterance.mel_cepstra[None])[0] for utterance in utterances]
        self.spectra = Standardised.of(torch.cat(with_deltas).to(device))
        self.phone_edges = [_phone_edges(utterance) for utterance in utterances]
        """For each utterance of P phones, the [P + 1] frames at which they begin and end."""
        self.frame_counts = torch.tensor([len(utterance.f0) for utterance in utterances])
        """[U], on the CPU."""
        self.state_counts = torch.tensor([STATES * len(utterance.labels.phones) for utterance in utterances])
        """[U], on the CPU."""
        self.frame_spans = _spans(self.frame_counts)
        """The numbers of each utterance's frames."""
        self.state_spans = _spans(self.state_counts)
        """The numbers of each utterance's states."""
        self.phones = [phone for utterance in utterances for phone in utterance.labels.phones]

    @property
    def frame_count(self) -> int:
        return len(self.spectra.values)

    @property
    def state_count(self) -> int:
        return STATES * len(self.phones)


def pitch_features(f0: Tensor) -> Tensor:
    """[T, 3]: log F0 with its deltas, on a contour that is drawn straight through the unvoiced gaps."""
    voiced = f0.nonzero().squeeze(1).numpy()
    if len(voiced):
        contour = np.interp(np.arange(len(f0)), voiced, np.log(f0.numpy()[voiced]))
    else:
        contour = np.full(len(f0), _DEFAULT_LOG_F0)
    return delta_features(torch.from_numpy(contour).float()[None, :, None])[0]


def _check_long_enough(utterance: Utterance) -> None:
    labels = utterance.labels
    frames = len(utterance.f0)
    if frames < STATES * len(labels.phones):
        raise InputError(
            f"{labels.name}: {len(labels.phones)} phones need 25 ms each, "
            f"but last {frames * FRAME_SECONDS:.2f} s; check the labels"
        )


def _phone_edges(utterance: Utterance) -> Tensor:
    """[P + 1] frames: as labelled, or else evenly spaced; and moved where needed to give each state a frame."""
    phones = len(utterance.labels.phones)
    frames = len(utterance.f0)
    ends = utterance.labels.ends
    edges = torch.tensor([0, *ends]) if ends else torch.arange(phones + 1) * frames // phones
    needed = STATES * torch.arange(phones + 1)
    spare = (edges - needed).clamp(0, frames - STATES * phones)
    return spare.cummax(0).values + needed


def _spans(counts: Tensor) -> list[slice]:
    stops = counts.cumsum(0)
    return [slice(start, stop) for start, stop in zip((stops - counts).tolist(), stops.tolist(), strict=True)]
