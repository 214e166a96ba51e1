"""From one utterance's labels to its parameters and its sound."""

import math
import os
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.mlpg import mlpg
from torchhmm.ops.numerics import widest_float
from torchhmm.speech.durations import durations_for
from torchhmm.speech.generation.hidden_states import Generated, Problem, case_1
from torchhmm.speech.model import Mixtures, VoiceModel
from torchhmm.speech.options import FRAME_SECONDS, MAX_SECONDS, STATES, SpeechOptions
from torchhmm.speech.recordings import audio
from torchhmm.speech.recordings.labels import PAUSES, Labels
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write

# Cases 2 and 3 score every frame under every component.
MAX_SEARCH_CELLS = 1 << 26
_SPTK_UNVOICED = -1e10


class Speech(NamedTuple):
    """On the CPU, at 200 frames a second."""

    mel_cepstra: Tensor
    """[T, 25]"""
    f0: Tensor
    """[T] in Hz; 0 where unvoiced."""
    durations: Tensor
    """[phones, 5] frames."""
    log_likelihoods: list[float]
    """In Cases 2 and 3: of the first trajectory, and after each update."""

    def waveform(self) -> Tensor:
        """[80 T] samples at 16 kHz, with full scale at 1. Needs the `speech` extra."""
        return audio.vocode(self.mel_cepstra, self.f0)

    def save(self, path: PathLike) -> None:
        """By the name's end: .wav; .npy, [T, 26] with F0 last; or SPTK's raw floats, .mgc and .lf0."""
        suffix = os.path.splitext(path)[1].lower()
        if suffix == ".wav":
            audio.write_wav(path, self.waveform())
            return
        if suffix not in (".npy", ".mgc", ".lf0"):
            raise InputError(f"{path}: the name must end in .wav, .npy, .mgc or .lf0")
        with safe_write(path) as stream:
            if suffix == ".npy":
                np.save(stream, torch.cat([self.mel_cepstra, self.f0[:, None]], 1).numpy())
            else:
                values = self.mel_cepstra if suffix == ".mgc" else self.f0.log().where(self.f0 > 0, _SPTK_UNVOICED)
                stream.write(values.numpy().tobytes())


def synthesise(model: VoiceModel, labels: Labels, options: SpeechOptions, device: torch.device) -> Speech:
    densities = model.states_of(labels)
    durations = _durations(labels, densities["duration"], options).flatten()
    used = durations.nonzero().squeeze(1)
    generated = _spectra(labels, densities, durations, used, options, device)
    states, cepstra = used[generated.states.cpu()], generated.trajectory.float().cpu()
    is_speech = torch.tensor([phone not in PAUSES for phone in labels.phones])[states // STATES]
    if options.global_variance and is_speech.sum() > 1:
        variance, mean = torch.var_mean(cepstra[is_speech, 1:], 0)
        stretch = (model.global_variance[1:] / variance.clamp(min=1e-10)).sqrt().clamp(max=3)
        cepstra[is_speech, 1:] = (cepstra[is_speech, 1:] - mean) * stretch + mean
    voicing, means, variances = (own[None, :, 0] for own in densities["pitch"].select(states))
    f0 = mlpg(means, variances, mask=voicing > 0.5)[0, :, 0].exp() * (voicing[0] > 0.5)
    return Speech(cepstra, f0, states.bincount(minlength=len(durations)).view(-1, STATES), generated.log_likelihoods)


def _durations(labels: Labels, densities: Mixtures, options: SpeechOptions) -> Tensor:
    """[phones, 5]"""
    means, variances = densities.means[:, 0], densities.variances[:, 0]
    if labels.ends and options.use_times and options.rate is None and options.seconds is None:
        return durations_for(means, variances, torch.tensor([0, *labels.ends]).diff())
    seconds = options.seconds or float(means.sum()) * FRAME_SECONDS / (options.rate or 1)
    if not 0 < seconds <= MAX_SECONDS:
        raise InputError(
            f"{labels.name}: it would last {seconds:.0f} seconds, over the limit of {MAX_SECONDS}; split it"
        )
    frames = torch.tensor([max(round(seconds / FRAME_SECONDS), 1)])
    return durations_for(means.view(1, -1), variances.view(1, -1), frames).view(-1, STATES)


def _spectra(
    labels: Labels,
    densities: dict[str, Mixtures],
    durations: Tensor,
    used: Tensor,
    options: SpeechOptions,
    device: torch.device,
) -> Generated:
    """Over the `used` states, which are those with frames."""
    mixtures = densities["spectrum"].select(used).to(device, widest_float(torch.empty(0, device=device)))
    # A geometric duration with the density's mean.
    staying = (1 - 1 / densities["duration"].means.flatten()[used].clamp(min=1.05)).to(mixtures.means)
    segments = {"states": used, "phones": used // STATES, "nothing": used * 0}[options.given]
    case = options.case or (1 if mixtures.weights.shape[1] == 1 and options.given == "states" else 3)
    if case > 1 and int(durations.sum()) * math.prod(mixtures.weights.shape) > MAX_SEARCH_CELLS:
        raise InputError(
            f"{labels.name}: frames × states × mixtures is over the limit of {MAX_SEARCH_CELLS:,}; use case 1"
        )
    if case == 1:
        return case_1(mixtures, durations[used])
    problem = Problem(mixtures, staying, durations[used], segments)
    return problem.case_2(options.iterations, options.beam) if case == 2 else problem.case_3(options.iterations)
