"""The voice as users meet it."""

import copy
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import cached_property
from typing import Any, Self, Unpack

import torch

from torchhmm.learning.options import changed
from torchhmm.speech.generation.synthesis import Speech, synthesise
from torchhmm.speech.metrics import SpeechEvaluation, check_timed, score_speech
from torchhmm.speech.model import VoiceModel
from torchhmm.speech.options import (
    FRAME_SECONDS,
    ScoringKeywords,
    SpeechKeywords,
    SpeechOptions,
    VoiceKeywords,
    VoiceOptions,
)
from torchhmm.speech.recordings.corpus import Paths, Progress, Recording, Utterance, analyse, pair_up
from torchhmm.speech.recordings.labels import Labels, read_labels
from torchhmm.speech.recordings.questions import Question, read_questions
from torchhmm.speech.text.reading import SpokenSentence, SpokenText, timed_labels
from torchhmm.speech.text.spelling import LabelFitter
from torchhmm.speech.training.trainer import Trainer
from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import ModelFile, SavedModel
from torchhmm.storage.text import PathLike, split_lines
from torchhmm.version import __version__

KIND = "voice"
FORMAT_VERSION = 2
SAY_OPTIONS: SpeechKeywords = {"postfilter": True}
"""The settings that sound best, with which text is said. The defaults of `generate` give the least distortion."""


class Voice(SavedModel):
    """Makes speech from English text or from phone labels, by HMM parameter generation (Tokuda and others 2000).

    Make one with `Voice.fit` or `torchhmm.load`. Reading and making sound need the `speech` extra, and saying
    text needs the Festival program.

    Example:
        >>> import pathlib, numpy, soundfile, torchhmm
        >>> buzz = numpy.arange(4800) % 100 / 500  # 0.3 seconds at 160 Hz
        >>> soundfile.write("one.wav", buzz, 16000)
        >>> _ = pathlib.Path("one.lab").write_text("0 0.1 m\\n0.1 0.3 a")
        >>> voice = torchhmm.Voice.fit("one.wav", "one.lab")
        >>> speech = voice.generate(["a", "m", "a"], seconds=0.5)
        >>> speech.waveform().shape
        torch.Size([8000])
        >>> speech.save("new.wav")
    """

    def __init__(self, model: VoiceModel, options: VoiceOptions, training: dict[str, Any]) -> None:
        self._model = model
        self._options = options
        self._training = training
        self._device = torch.device("cpu")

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
        **options: Unpack[VoiceKeywords],
    ) -> "Voice":
        """Trains a voice on recordings and the label files of the same names.

        Each phone has five states, which decision trees tie across contexts (Odell 1995). It is repeatable.

        Args:
            audio: WAV or FLAC files at any rate: a file, a folder, or a list of those.
            labels: label files, likewise. Each line holds a phone or an HTS full context, perhaps after its start
                and end, in seconds or in units of 100 ns. A recording with no labels is left out.
            questions: an HTS question file. Without one, the trees ask about two phones on each side.
            credit: the data's source and licence, to travel with the model.
            encoding: that of the label and question files, if it is not UTF-8.
            device: where to train, and later to generate.
            on_progress: called with a stage's name, how much of it is done, and how much there is.
            **options:
                states: the most tied states, 3000 by default. Little data gets fewer. In refining, this is the
                    most leaves in each tree of the forest.
                mixtures: the Gaussians in each tied state: 1, the default, or 2, 4 or 8.
                refine: whether to take the means from forests of trees, and tune the spectra for less error in
                    generation (Wu and Wang 2006), as by default.

        Returns:
            The trained voice.

        Raises:
            InputError: if a file is malformed, labels have no recording or do not fit it, or an option is wrong.

        Example:
            >>> import pathlib, numpy, soundfile, torchhmm
            >>> buzz = numpy.arange(4800) % 100 / 500  # 0.3 seconds at 160 Hz
            >>> soundfile.write("one.wav", buzz, 16000)
            >>> _ = pathlib.Path("one.lab").write_text("0 0.1 m\\n0.1 0.3 a")
            >>> voice = torchhmm.Voice.fit("one.wav", "one.lab")
            >>> voice
            <Voice: 2 phones, 5 states of 1 Gaussians>
        """
        chosen = changed(VoiceOptions(), options)
        progress = on_progress or _ignore
        asked = None if questions is None else read_questions(questions, encoding)
        recordings = pair_up(audio, labels, encoding)
        if asked is not None:
            recordings = _fitted_to(asked, recordings)
        device = torch.device(device)
        utterances = analyse(recordings, device, progress)
        with torch.autocast(device.type, enabled=False):
            trainer = Trainer(utterances, device)
            single_gaussians = trainer.train(asked, chosen, progress, log=_ignore)
            model = trainer.with_mixtures(single_gaussians, chosen.mixtures, progress, log=_ignore)
        return cls(model, chosen, training_record(utterances, credit)).to(device)

    @property
    def phones(self) -> list[str]:
        """The phones that training saw, sorted. The voice can say no others."""
        return list(self._model.phones)

    def say(self, text: str, **options: Unpack[SpeechKeywords]) -> SpokenText:
        """Says English text of any length, sentence by sentence. The Festival program turns it into labels.

        Numbers and abbreviations are read out. Emoji and other scripts are left out, with a warning.

        Args:
            text: any number of sentences. A blank line ends a paragraph, and makes a longer pause.
            **options: those of `generate`, such as `rate`, but not `seconds`. The defaults are those that sound best.

        Returns:
            `.save(path)` writes a .wav, .npy, .mgc, .lf0 or .TextGrid file, and `.waveform()` gives the sound at
            16 kHz. The `.phones`, their `.durations`, the `.mel_cepstra` and `.f0` are those of the whole text.

        Raises:
            InputError: if Festival is missing or fails, the text has nothing to say, the voice lacks one of
                Festival's phones, or an option is wrong.

        Example:
            >>> import torchhmm
            >>> speech = torchhmm.load("en-slt").say("Hello there.")
            >>> speech.phones
            ['pau', 'hh', 'ax', 'l', 'ow', 'dh', 'eh', 'r', 'pau']
            >>> speech.save("hello.wav")
        """
        if not isinstance(text, str):
            raise TypeError(f"text must be a string, got {type(text).__name__}")
        return SpokenText(list(spoken_sentences(self, split_lines(text), "<text>", **options)))

    def generate(
        self,
        labels: PathLike | Sequence[str] | Labels,
        *,
        encoding: str | None = None,
        **options: Unpack[SpeechKeywords],
    ) -> Speech:
        """The parameters of one utterance, by one of the three cases of Tokuda and others (2000).

        Case 1 takes time linear in the length. The others score each frame under every state that it may be in.
        If the labels lack fields that the voice's questions ask about, there is a warning.

        Args:
            labels: a label file, or a list of its lines, such as ["pau", "hh", "ay", "pau"].
            encoding: the file's, if it is not UTF-8.
            **options:
                case: 1 takes the states as given, and each mixture as one Gaussian. 2 searches for the best states
                    and components too, and 3 sums over them by EM. By default 1, or 3 if anything is hidden.
                given: whose durations are fixed: "states", the default; "phones"; or "nothing" but the total.
                iterations: the most updates in Cases 2 and 3; 5 by default.
                beam: the hypotheses that Case 2 keeps; 16 by default.
                postfilter: whether to sharpen the formants, as `say` does; not by default.
                global_variance: whether, in its place, to stretch each coefficient to the spread of natural speech.
                use_times: whether to keep to the labels' times, if they have any, as by default.
                rate: a speaking rate, where 2 is twice as fast as usual. It overrides the times.
                seconds: a total length, in place of a rate.

        Returns:
            `.mel_cepstra` [T, 25] and `.f0` [T] in Hz, at 200 frames a second; each state's `.durations`
            [phones, 5]; and the `.log_likelihoods` of Cases 2 and 3. `.waveform()` gives the sound at 16 kHz, and
            `.save(path)` writes it.

        Raises:
            InputError: if a label is malformed or names an unknown phone, an option is wrong, or the utterance is
                too long.

        Example:
            >>> import pathlib, numpy, soundfile, torchhmm
            >>> buzz = numpy.arange(4800) % 100 / 500  # 0.3 seconds at 160 Hz
            >>> soundfile.write("one.wav", buzz, 16000)
            >>> _ = pathlib.Path("one.lab").write_text("0 0.1 m\\n0.1 0.3 a")
            >>> voice = torchhmm.Voice.fit("one.wav", "one.lab")
            >>> speech = voice.generate(["0 0.05 m", "0.05 0.25 a"])
            >>> speech.durations.sum(1), speech.mel_cepstra.shape, round(speech.f0.median().item())
            (tensor([10, 40]), torch.Size([50, 25]), 160)
        """
        if not isinstance(labels, Labels):
            labels = read_labels(labels, encoding)
        chosen = changed(SpeechOptions(), options)
        if self._model.reads_contexts:
            labels = self._fitter.fitted(labels)
            self._fitter.warn_of_misfit(labels)
        with torch.autocast(self._device.type, enabled=False):
            return synthesise(self._model, labels, chosen, self._device)

    def evaluate(
        self, audio: Paths, labels: Paths, *, encoding: str | None = None, **options: Unpack[ScoringKeywords]
    ) -> SpeechEvaluation:
        """Generates with the labels' own phone durations, and compares with the recordings, outside pauses.

        Args:
            audio: WAV or FLAC files: a file, a folder, or a list of those.
            labels: the label files of the same names. They must have times.
            encoding: that of the label files, if it is not UTF-8.
            **options: `case`, `given`, `iterations`, `beam`, `postfilter` and `global_variance`, as for `generate`.

        Returns:
            The mel-cepstral distortion `.mcd`, the `.sharpness` of the spectra and their `.natural_sharpness`, all in
            dB; `.f0_rmse` in Hz; `.voicing_error` in percent; and the counts of `.utterances` and `.frames`.

        Raises:
            InputError: if labels have no times or no recording, or hold nothing but pauses.

        Example:
            >>> import pathlib, numpy, soundfile, torchhmm
            >>> buzz = numpy.arange(4800) % 100 / 500  # 0.3 seconds at 160 Hz
            >>> soundfile.write("one.wav", buzz, 16000)
            >>> _ = pathlib.Path("one.lab").write_text("0 0.1 m\\n0.1 0.3 a")
            >>> voice = torchhmm.Voice.fit("one.wav", "one.lab")
            >>> scores = voice.evaluate("one.wav", "one.lab")
            >>> scores.frames, scores.mcd < 2
            (60, True)
        """
        if not changed(SpeechOptions(), options).keeps_times:
            raise InputError("scoring needs the labels' own times; leave out rate, seconds and use_times")
        recordings = pair_up(audio, labels, encoding)
        for recording in recordings:
            check_timed(recording.labels)
        generated = [self.generate(recording.labels, **options) for recording in recordings]
        return score_speech(analyse(recordings, self._device, _ignore), generated)

    def to(self, device: torch.device | str) -> "Voice":
        """Chooses where spectra are generated from now on. The results still come back on the CPU.

        Args:
            device: such as "cpu" or "cuda".

        Returns:
            This voice.

        Example:
            >>> import pathlib, numpy, soundfile, torchhmm
            >>> buzz = numpy.arange(4800) % 100 / 500  # 0.3 seconds at 160 Hz
            >>> soundfile.write("one.wav", buzz, 16000)
            >>> _ = pathlib.Path("one.lab").write_text("0 0.1 m\\n0.1 0.3 a")
            >>> voice = torchhmm.Voice.fit("one.wav", "one.lab")
            >>> voice.to("cpu") is voice
            True
        """
        self._device = torch.device(device)
        return self

    def info(self) -> dict[str, Any]:
        """What the model is and how it was trained, as `torchhmm info` prints it.

        Returns:
            A new dictionary that JSON can hold: the "kind" and "format_version", the "options", the "phones", the
            number of leaves in each stream, and a record of the "training".

        Example:
            >>> import pathlib, numpy, soundfile, torchhmm
            >>> buzz = numpy.arange(4800) % 100 / 500  # 0.3 seconds at 160 Hz
            >>> soundfile.write("one.wav", buzz, 16000)
            >>> _ = pathlib.Path("one.lab").write_text("0 0.1 m\\n0.1 0.3 a")
            >>> voice = torchhmm.Voice.fit("one.wav", "one.lab")
            >>> voice.info()["phones"], voice.info()["training"]["seconds"]
            (['a', 'm'], 0.3)
        """
        return {"kind": KIND, "format_version": self._model.format_version, **copy.deepcopy(self._metadata())}

    def __repr__(self) -> str:
        states, mixtures = self._model.streams["spectrum"].leaves.weights.shape
        return f"<Voice: {len(self.phones)} phones, {states:,} states of {mixtures} Gaussians>"

    @classmethod
    def unpack(cls, file: ModelFile) -> Self:
        options = VoiceOptions(**file.metadata["options"])
        if not isinstance(file.metadata["training"], dict):
            raise ValueError("its training record is malformed")
        return cls(VoiceModel.from_file(file), options, file.metadata["training"])

    def pack(self) -> ModelFile:
        return ModelFile(
            kind=KIND,
            format_version=self._model.format_version,
            metadata=self._metadata(),
            arrays=self._model.arrays(),
        )

    @cached_property
    def _fitter(self) -> LabelFitter:
        return LabelFitter(self._model.questions)

    def _metadata(self) -> dict[str, Any]:
        model = self._model
        leaf_counts = {f"{name}_leaves": stream.trees.leaf_count for name, stream in model.streams.items()}
        return {
            "options": asdict(self._options),
            "phones": model.phones,
            "reads_contexts": model.reads_contexts,
            **leaf_counts,
            "training": self._training,
        }


def spoken_sentences(
    voice: Voice, lines: Iterable[str], name: str, **options: Unpack[SpeechKeywords]
) -> Generator[SpokenSentence, None, None]:
    """What `Voice.say` gathers, a sentence at a time. `lines` keep their line ends, and `name` is for messages."""
    settings: SpeechKeywords = {**SAY_OPTIONS, **options}
    chosen = changed(SpeechOptions(), settings)
    if chosen.seconds is not None:
        raise InputError("seconds is the length of one utterance, and text may hold many; use rate")
    # The rate is in the labels' times.
    settings |= {"rate": None, "use_times": True}
    with closing(timed_labels(lines, name, voice._model, chosen.rate or 1.0)) as utterances:
        for labels in utterances:
            yield SpokenSentence(phones=labels.phones, speech=voice.generate(labels, **settings))


def _fitted_to(questions: list[Question], recordings: list[Recording]) -> list[Recording]:
    """With their labels in the questions' spelling. Only the first that still does not fit gets a warning."""
    fitter = LabelFitter(questions)
    fitted = [recording._replace(labels=fitter.fitted(recording.labels)) for recording in recordings]
    for recording in fitted:
        # Bare phones are a usual way to train, with just the questions about neighbours.
        if not recording.labels.is_plain and fitter.warn_of_misfit(recording.labels):
            break
    return fitted


def training_record(utterances: list[Utterance], credit: str | None) -> dict[str, Any]:
    """What a model's metadata says, in JSON, of the data that it was trained on."""
    seconds = round(FRAME_SECONDS * sum(len(utterance.f0) for utterance in utterances), 2)
    return {"utterances": len(utterances), "seconds": seconds, "credit": credit, "torchhmm_version": __version__}


def _ignore(*_: object) -> None:
    pass
