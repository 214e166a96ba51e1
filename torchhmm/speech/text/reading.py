"""Says a text sentence by sentence, with pauses between them."""

import os
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.speech.generation.synthesis import Speech
from torchhmm.speech.options import FRAME_SECONDS
from torchhmm.speech.recordings import audio
from torchhmm.speech.recordings.labels import Labels, read_labels
from torchhmm.speech.recordings.textgrid import textgrid_text
from torchhmm.speech.text.festival import Festival
from torchhmm.speech.text.sentences import CLAUSE_PAUSE, sentences_of
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write

_SUFFIXES = (".wav", ".npy", ".mgc", ".lf0", ".textgrid")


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


def read_aloud(
    lines: Iterable[str], name: str, generate: Callable[[Labels], Speech], rate: float
) -> Generator[SpokenSentence, None, None]:
    """Each sentence as soon as it is made. `name` is the text's, for messages, and `rate` shortens the pauses."""
    closing_frames = None
    with Festival() as festival:
        for sentence in sentences_of(lines, name):
            pause = sentence.pause
            for contexts in festival.utterances(sentence.text):
                labels = read_labels(contexts)._replace(name=name)
                speech = generate(labels)
                if closing_frames is not None:
                    speech = _with_opening_pause(speech, round(pause / rate / FRAME_SECONDS) - closing_frames)
                closing_frames = int(speech.durations[-1].sum())
                pause = CLAUSE_PAUSE
                yield SpokenSentence(phones=labels.phones, speech=speech)
    if closing_frames is None:
        raise InputError(f"{name}: there is nothing to say; give English words or numbers")


def _with_opening_pause(speech: Speech, frames: int) -> Speech:
    """Lengthens the first phone, which is always a pause, to at least `frames`, by holding its quietest frame."""
    state_ends = speech.durations[0].cumsum(0)
    length = int(state_ends[-1])
    if not 0 < length < frames:
        return speech
    quietest = int(speech.mel_cepstra[:length, 0].argmin())
    repeats = torch.ones(len(speech.f0), dtype=torch.long)
    repeats[quietest] += frames - length
    durations = speech.durations.clone()
    durations[0, int((state_ends <= quietest).sum())] += frames - length
    return speech._replace(
        mel_cepstra=speech.mel_cepstra.repeat_interleave(repeats, 0),
        f0=speech.f0.repeat_interleave(repeats),
        durations=durations,
    )
