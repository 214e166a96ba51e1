"""Says a text sentence by sentence, with pauses between them."""

import os
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.speech.durations import durations_for
from torchhmm.speech.generation.synthesis import Speech
from torchhmm.speech.model import VoiceModel
from torchhmm.speech.options import FRAME_SECONDS, MAX_SECONDS, STATES
from torchhmm.speech.recordings import audio
from torchhmm.speech.recordings.labels import Labels, read_labels
from torchhmm.speech.recordings.phones import in_known_phones
from torchhmm.speech.recordings.textgrid import textgrid_text
from torchhmm.speech.text.festival import Festival
from torchhmm.speech.text.sentences import CLAUSE_PAUSE, sentences_of
from torchhmm.speech.text.spelling import LabelFitter
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write

_SUFFIXES = (".wav", ".npy", ".mgc", ".lf0", ".textgrid")
# In seconds. A voice may have learnt a last pause so short that the last sound would be cut off.
_CLOSING_PAUSE = 0.15


class SpokenSentence(NamedTuple):
    phones: list[str]
    speech: Speech


@dataclass(frozen=True, repr=False)
class SpokenText:
    """What `Voice.say` gives. It holds the parameters, 21 kB for each second, and makes the sound when asked."""

    sentences: list[SpokenSentence]

    @property
    def phones(self) -> list[str]:
        """Every phone in order, with the pauses."""
        return [phone for sentence in self.sentences for phone in sentence.phones]

    @property
    def durations(self) -> Tensor:
        """[phones, 5]: the frames that each state lasts."""
        return torch.cat([sentence.speech.durations for sentence in self.sentences])

    @property
    def mel_cepstra(self) -> Tensor:
        """[T, 25], at 200 frames a second."""
        return torch.cat([sentence.speech.mel_cepstra for sentence in self.sentences])

    @property
    def f0(self) -> Tensor:
        """[T] in Hz; 0 where unvoiced."""
        return torch.cat([sentence.speech.f0 for sentence in self.sentences])

    def waveform(self) -> Tensor:
        """[80 T] samples at 16 kHz, with full scale at 1. Needs the `speech` extra."""
        return torch.cat([sentence.speech.waveform() for sentence in self.sentences])

    def save(self, path: PathLike) -> None:
        """Writes the sound, the parameters or the phones' times.

        Args:
            path: its ending chooses the format: .wav, .npy, .mgc or .lf0, as for the result of `Voice.generate`;
                or .TextGrid, for Praat.

        Raises:
            InputError: if the name has another ending.
        """
        suffix = os.path.splitext(path)[1].lower()
        if suffix not in _SUFFIXES:
            raise InputError(f"{path}: the name must end in .wav, .npy, .mgc, .lf0 or .TextGrid")
        if suffix == ".wav":
            write_sound(path, self.sentences)
        elif suffix == ".textgrid":
            write_times(path, self.sentences)
        else:
            Speech(self.mel_cepstra, self.f0, self.durations, log_likelihoods=[]).save(path)

    def __repr__(self) -> str:
        frames = sum(len(sentence.speech.f0) for sentence in self.sentences)
        return f"<SpokenText: {len(self.phones):,} phones, {frames * FRAME_SECONDS:,.1f} seconds>"


def write_sound(path: PathLike, sentences: Iterable[SpokenSentence]) -> None:
    """One WAV file, for which only one sentence at a time is made into sound."""
    audio.write_wav_in_pieces(path, (sentence.speech.waveform() for sentence in sentences))


def write_times(path: PathLike, sentences: Iterable[SpokenSentence]) -> None:
    """One TextGrid. Praat allows no empty interval, so a phone with no frames is left out."""
    phones = []
    ends = []
    frames = 0
    for sentence in sentences:
        for phone, length in zip(sentence.phones, sentence.speech.durations.sum(1).tolist(), strict=True):
            if length:
                frames += length
                phones.append(phone)
                ends.append(frames * FRAME_SECONDS)
    with safe_write(path) as stream:
        stream.write(textgrid_text(phones, ends).encode())


def timed_labels(lines: Iterable[str], name: str, model: VoiceModel, rate: float) -> Generator[Labels, None, None]:
    """Each sentence's labels, with the times that the voice gives them and with pauses between the sentences.

    Args:
        lines: the text, with its line ends.
        name: the text's, for messages.
        model: the voice.
        rate: the speaking rate, which the pauses follow too.
    """
    fitter = LabelFitter(model.questions)
    closing_frames = None
    with Festival() as festival:
        for sentence in sentences_of(lines, name):
            pause = sentence.pause
            for contexts in festival.utterances(sentence.text):
                labels = read_labels(contexts)._replace(name=name)
                labels = fitter.fitted(in_known_phones(labels, model.phones))
                lengths = _phone_lengths(labels, model, rate)
                # Festival begins and ends each utterance with a pause.
                if closing_frames is not None:
                    lengths[0] = max(lengths[0], round(pause / rate / FRAME_SECONDS) - closing_frames)
                closing_frames = max(lengths[-1], round(_CLOSING_PAUSE / rate / FRAME_SECONDS))
                lengths[-1] = closing_frames
                pause = CLAUSE_PAUSE
                yield labels._replace(ends=list(accumulate(lengths)))
    if closing_frames is None:
        raise InputError(f"{name}: there is nothing to say; give English words or numbers")


def _phone_lengths(labels: Labels, model: VoiceModel, rate: float) -> list[int]:
    """In frames, as `Voice.generate` would choose them for labels with no times."""
    if unknown := sorted(set(labels.phones).difference(model.phones)):
        cause = f"the voice lacks Festival's English phones {', '.join(unknown)}"
        raise InputError(f"{labels.name}: {cause}; use en-slt, or give this voice labels")
    densities = model.states_of(labels)["duration"]
    frames = float(densities.means.sum()) / rate
    if frames * FRAME_SECONDS > MAX_SECONDS:
        raise InputError(f"{labels.name}: at this rate a sentence would last over {MAX_SECONDS} seconds; raise it")
    total = torch.tensor([max(round(frames), 1)])
    durations = durations_for(densities.means.view(1, -1), densities.variances.view(1, -1), total)
    return durations.view(-1, STATES).sum(1).tolist()
