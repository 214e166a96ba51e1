"""The voice as users meet it."""

import copy
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

import torch

from torchhmm.learning.options import changed
from torchhmm.speech.generation.synthesis import Speech, synthesise
from torchhmm.speech.metrics import SpeechEvaluation, check_timed, score_speech
from torchhmm.speech.model import VoiceModel
from torchhmm.speech.options import FRAME_SECONDS, SpeechOptions, VoiceOptions
from torchhmm.speech.recordings.corpus import Paths, Progress, Utterance, analyse, pair_up
from torchhmm.speech.recordings.labels import Labels, read_labels
from torchhmm.speech.recordings.questions import read_questions
from torchhmm.speech.training.trainer import Trainer
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, SavedModel
from torchhmm.storage.text import PathLike
from torchhmm.version import __version__

KIND = "voice"
FORMAT_VERSION = 1


def _quietly(*_: Any) -> None:
    pass


class Voice(SavedModel):
    """Speaks from phone labels. Make one with `Voice.fit` or `torchhmm.load`."""

    def __init__(self, model: VoiceModel, options: VoiceOptions, training: dict[str, Any]) -> None:
        self._model, self._options, self._training, self._device = model, options, training, torch.device("cpu")

    @classmethod
    def fit(
        cls,
        audio: Paths,
        labels: Paths,
        *,
        questions: PathLike | None = None,
        credit: str | None = None,
        encoding: str | None = None,
        device: torch.device | str = "cpu",
        on_progress: Progress | None = None,
        **options: Any,
    ) -> "Voice":
        """Train on WAV or FLAC files and the label files of the same names, given as folders or lists.

        Args:
            questions: an HTS question file. Without one, the trees ask about neighbouring phones.
            credit: the data's source and licence, to travel with the model.
            on_progress: called with a stage's name, how much of it is done, and how much there is.
            options: states, mixtures and refine.
        """
        resolved, progress = changed(VoiceOptions(), options), on_progress or _quietly
        asked = None if questions is None else read_questions(questions, encoding)
        utterances = analyse(pair_up(audio, labels, encoding), torch.device(device), progress)
        with torch.autocast(torch.device(device).type, enabled=False):
            trainer = Trainer(utterances, torch.device(device))
            model = trainer.with_mixtures(
                trainer.train(asked, resolved, progress, _quietly), resolved.mixtures, progress, _quietly
            )
        return cls(model, resolved, training_record(utterances, credit)).to(device)

    @property
    def phones(self) -> list[str]:
        return list(self._model.phones)

    def generate(
        self, labels: PathLike | Sequence[str] | Labels, *, encoding: str | None = None, **options: Any
    ) -> Speech:
        """One utterance, from a label file or a list of its lines, such as ["pau", "hh", "ay", "pau"].

        Args:
            options: case, given, iterations, beam, global_variance, use_times, rate and seconds.
        """
        read = labels if isinstance(labels, Labels) else read_labels(labels, encoding)
        with torch.autocast(self._device.type, enabled=False):
            return synthesise(self._model, read, changed(SpeechOptions(), options), self._device)

    def evaluate(self, audio: Paths, labels: Paths, *, encoding: str | None = None, **options: Any) -> SpeechEvaluation:
        """Generate with the labels' own phone durations, and compare with the recordings. Options as for `generate`."""
        check_scorable(changed(SpeechOptions(), options))
        recordings = pair_up(audio, labels, encoding)
        for recording in recordings:
            check_timed(recording.labels)
        generated = [self.generate(recording.labels, **options) for recording in recordings]
        return score_speech(analyse(recordings, self._device, _quietly), generated)

    def to(self, device: torch.device | str) -> "Voice":
        """Generate spectra on `device` from now on. Returns this voice."""
        self._device = torch.device(device)
        return self

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as `torchhmm info` prints it."""
        return {"kind": KIND, "format_version": FORMAT_VERSION, **copy.deepcopy(self._metadata())}

    def __repr__(self) -> str:
        states, mixtures = self._model.streams["spectrum"].leaves.weights.shape
        return f"<Voice: {len(self.phones)} phones, {states:,} states of {mixtures} Gaussians>"

    def _metadata(self) -> dict[str, Any]:
        model = self._model
        sizes = {f"{name}_leaves": stream.trees.leaf_count for name, stream in model.streams.items()}
        described = {"options": asdict(self._options), "phones": model.phones, "reads_contexts": model.reads_contexts}
        return described | sizes | {"training": self._training}

    @classmethod
    def unpack(cls, file: ModelFile) -> Self:
        options = VoiceOptions(**file.metadata["options"])
        if not isinstance(file.metadata["training"], dict):
            raise ValueError("its training record is malformed")
        return cls(VoiceModel.from_file(file), options, file.metadata["training"])

    def pack(self) -> ModelFile:
        return ModelFile(KIND, FORMAT_VERSION, self._metadata(), self._model.arrays())


def check_scorable(options: SpeechOptions) -> None:
    if options.rate or options.seconds or not options.use_times:
        raise InputError("scoring needs the labels' own times; leave out rate, seconds and use_times")


def training_record(utterances: list[Utterance], credit: str | None) -> dict[str, Any]:
    seconds = round(FRAME_SECONDS * sum(len(own.f0) for own in utterances), 2)
    return {"utterances": len(utterances), "seconds": seconds, "credit": credit, "torchhmm_version": __version__}
