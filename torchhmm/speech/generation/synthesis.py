"""From one utterance's labels to its parameters and its sound."""

import os
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.ops.mlpg import mlpg
from torchhmm.ops.numerics import widest_float
from torchhmm.speech.durations import durations_for
from torchhmm.speech.generation.hidden_states import Generated, Problem, case_1
from torchhmm.speech.generation.sharpening import postfiltered, stretch_in_place
from torchhmm.speech.model import Mixtures, VoiceModel
from torchhmm.speech.options import FRAME_SECONDS, MAX_SECONDS, STATES, SpeechOptions
from torchhmm.speech.recordings import audio
from torchhmm.speech.recordings.labels import Labels
from torchhmm.speech.recordings.phones import in_known_phones
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write

# Cases 2 and 3 score every frame under every component.
_MAX_SEARCH_CELLS = 1 << 26
# A state whose mean duration was one frame could never stay.
_MIN_MEAN_DURATION = 1.05
_SPTK_UNVOICED = -1e10


class Speech(NamedTuple):
    """The parameters of one utterance, as `Voice.generate` gives them: on the CPU, at 200 frames a second."""

    mel_cepstra: Tensor
    """[T, 25]"""
    f0: Tensor
    """[T] in Hz; 0 where unvoiced."""
    durations: Tensor
    """[phones, 5]: the frames that each state lasts."""
    log_likelihoods: list[float]
    """In Cases 2 and 3: of the first trajectory, and after each update. Empty in Case 1."""

    def waveform(self) -> Tensor:
        """[80 T] samples at 16 kHz, with full scale at 1, by the WORLD vocoder. Needs the `speech` extra."""
        return audio.vocode(self.mel_cepstra, self.f0)

    def save(self, path: PathLike) -> None:
        """Writes the sound or the parameters.

        Args:
            path: its ending chooses the format: .wav, at 16 kHz and 16 bits; .npy, [T, 26] with F0 last; or SPTK's
                raw floats, .mgc for the mel-cepstra and .lf0 for log F0.

        Raises:
            InputError: if the name has another ending.
        """
        suffix = os.path.splitext(path)[1].lower()
        if suffix == ".wav":
            audio.write_wav(path, self.waveform())
            return
        if suffix not in (".npy", ".mgc", ".lf0"):
            raise InputError(f"{path}: the name must end in .wav, .npy, .mgc or .lf0")
        with safe_write(path) as stream:
            if suffix == ".npy":
                np.save(stream, torch.cat([self.mel_cepstra, self.f0[:, None]], 1).numpy())
            elif suffix == ".mgc":
                stream.write(self.mel_cepstra.numpy().tobytes())
            else:
                log_f0 = self.f0.log().where(self.f0 > 0, _SPTK_UNVOICED)
                stream.write(log_f0.numpy().tobytes())


def synthesise(model: VoiceModel, labels: Labels, options: SpeechOptions, device: torch.device) -> Speech:
    """Durations, then spectra, then pitch. Only the spectra are generated on `device`."""
    labels = in_known_phones(labels, model.phones)
    densities = model.states_of(labels)
    durations = _durations(labels, densities["duration"], options).flatten()
    spectra = _spectra(labels, densities, durations, options, device)
    mel_cepstra = spectra.trajectory
    if options.global_variance:
        is_spoken = torch.tensor(labels.is_spoken)[spectra.states // STATES]
        stretch_in_place(mel_cepstra, is_spoken, model.global_variance)
    elif options.postfilter:
        mel_cepstra = postfiltered(mel_cepstra)
    return Speech(
        mel_cepstra=mel_cepstra,
        f0=_pitch(densities["pitch"].select(spectra.states)),
        # Where the states were hidden, they need not have kept the durations that they started with.
        durations=spectra.states.bincount(minlength=len(durations)).view(-1, STATES),
        log_likelihoods=spectra.log_likelihoods,
    )


def _durations(labels: Labels, densities: Mixtures, options: SpeechOptions) -> Tensor:
    """[phones, 5] frames, which fill either each phone's labelled time or the whole utterance's length."""
    means = densities.means[:, 0]
    variances = densities.variances[:, 0]
    if labels.ends and options.keeps_times:
        return durations_for(means, variances, torch.tensor(labels.lengths))
    seconds = options.seconds or float(means.sum()) * FRAME_SECONDS / (options.rate or 1)
    if not 0 < seconds <= MAX_SECONDS:
        raise InputError(
            f"{labels.name}: it would last {seconds:.0f} seconds, over the limit of {MAX_SECONDS}; split it"
        )
    frames = max(round(seconds / FRAME_SECONDS), 1)
    return durations_for(means.view(1, -1), variances.view(1, -1), torch.tensor([frames])).view(-1, STATES)


def _spectra(
    labels: Labels, densities: dict[str, Mixtures], durations: Tensor, options: SpeechOptions, device: torch.device
) -> Generated:
    """Float32 mel-cepstra and their states, on the CPU. A state whose duration is 0 takes no part."""
    used = durations.nonzero().squeeze(1)
    mixtures = densities["spectrum"].select(used).to(device, widest_float(torch.empty(0, device=device)))
    is_anything_hidden = mixtures.components > 1 or options.given != "states"
    case = options.case or (3 if is_anything_hidden else 1)
    if case == 1:
        generated = case_1(mixtures, durations[used])
    else:
        if int(durations.sum()) * mixtures.weights.numel() > _MAX_SEARCH_CELLS:
            raise InputError(
                f"{labels.name}: frames × states × mixtures is over the limit of {_MAX_SEARCH_CELLS:,}; use case 1"
            )
        # A hidden state's duration is geometric, with the mean of its density.
        mean_durations = densities["duration"].means.flatten()[used].clamp(min=_MIN_MEAN_DURATION)
        staying = (1 - 1 / mean_durations).to(mixtures.means)
        segments = {"states": used, "phones": used // STATES, "nothing": torch.zeros_like(used)}
        problem = Problem(mixtures, staying, durations[used], segments[options.given])
        generated = (
            problem.case_2(options.iterations, options.beam) if case == 2 else problem.case_3(options.iterations)
        )
    return Generated(
        trajectory=generated.trajectory.float().cpu(),
        states=used[generated.states.cpu()],
        log_likelihoods=generated.log_likelihoods,
    )


def _pitch(densities: Mixtures) -> Tensor:
    """[T] F0 in Hz, from each frame's density of log F0. A frame is voiced if that is likelier than not."""
    is_voiced = densities.weights[:, 0] > 0.5
    log_f0 = mlpg(densities.means[None, :, 0], densities.variances[None, :, 0], mask=is_voiced[None])
    return log_f0[0, :, 0].exp().where(is_voiced, 0.0)
