"""Speech parameter generation as an experiment."""

import io
import time
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchhmm.experiments.board import Board
from torchhmm.experiments.config import Config, ModelEntry, Settings
from torchhmm.experiments.splits import SPLIT_KEYS, read_splits
from torchhmm.experiments.task import Captions, Fitted, Score, System, Task, Training, saver
from torchhmm.learning.options import names_of
from torchhmm.speech.generation.synthesis import Speech
from torchhmm.speech.metrics import check_timed, distortions, score_speech
from torchhmm.speech.options import SAMPLE_RATE, SpeechOptions, VoiceOptions
from torchhmm.speech.recordings.audio import read_audio, write_wav
from torchhmm.speech.recordings.corpus import Progress, Recording, Utterance, analyse, pair_up
from torchhmm.speech.recordings.labels import Labels
from torchhmm.speech.recordings.questions import Question, read_questions
from torchhmm.speech.training.trainer import SingleGaussians, Trainer
from torchhmm.speech.voice import Voice, training_record
from torchhmm.storage.pictures import can_draw
from torchhmm.storage.writing import safe_write

_PATH_KEYS = ["audio", "questions"]
_TRAINING_KEYS = names_of(VoiceOptions)
# The other options of generation change the length, and speech is compared with its recording frame by frame.
_GENERATION_KEYS = ["case", "given", "iterations", "beam", "global_variance", "postfilter"]
_HEADINGS = {
    "mcd": "MCD",
    "sharpness": "sharpness",
    "natural_sharpness": "natural",
    "f0_rmse": "F0 error, Hz",
    "voicing_error": "voicing, %",
}


class _SingleGaussians(NamedTuple):
    """A trained voice of single Gaussians, from which the voices with mixtures are split."""

    trainer: Trainer
    voice: SingleGaussians
    seconds: float
    losses: list[float]


class _SharedWork:
    """Does once what several voices need, and remembers how long it took, so that each can be charged for it."""

    def __init__(self, questions: list[Question] | None) -> None:
        self._questions = questions
        self._utterances: dict[str, Utterance] = {}
        self._analysis_seconds: dict[str, float] = {}
        # Only the latest is kept, since a trainer holds the whole corpus.
        self._latest_voice: dict[tuple[int, int, bool], _SingleGaussians] = {}

    def analyse(self, recording: Recording) -> Utterance:
        name = recording.labels.name
        if name not in self._utterances:
            started = time.perf_counter()
            (self._utterances[name],) = analyse([recording], torch.device("cpu"), lambda *_: None)
            self._analysis_seconds[name] = time.perf_counter() - started
        return self._utterances[name]

    def analyse_all(self, recordings: list[Recording]) -> list[Utterance]:
        return [self.analyse(recording) for recording in recordings]

    def analysis_seconds(self, recordings: list[Recording]) -> float:
        """How long it took to analyse these, whenever that was."""
        return sum(self._analysis_seconds[recording.labels.name] for recording in recordings)

    def single_gaussians(
        self, utterances: list[Utterance], options: VoiceOptions, device: str, progress: Progress
    ) -> _SingleGaussians:
        # Within a run, a training set is known by its size.
        key = (len(utterances), options.states, options.refine)
        if key not in self._latest_voice:
            started = time.perf_counter()
            losses: list[float] = []
            trainer = Trainer(utterances, torch.device(device))
            voice = trainer.train(self._questions, options, progress, losses.append)
            seconds = time.perf_counter() - started
            self._latest_voice = {key: _SingleGaussians(trainer=trainer, voice=voice, seconds=seconds, losses=losses)}
        return self._latest_voice[key]


class SpeechTask(Task[Recording, Labels, Speech]):
    example_name = "utterances"
    unit_name = "frames"
    rate_unit = "dB"
    is_lower_better = True
    headings = _HEADINGS

    def __init__(self, config: Config, name: str) -> None:
        data = config.data
        data.allow([*SPLIT_KEYS, *_PATH_KEYS, "encoding"])
        if "audio" not in data.values:
            raise data.error(None, 'audio is missing; add a line such as audio = "wav"')
        paths = {key: data.path(key, data.get(key, str)) for key in _PATH_KEYS if key in data.values}
        encoding = data.get("encoding", str)
        self.splits = read_splits(data, lambda label_paths: pair_up(paths["audio"], label_paths, encoding))
        self.splits.settings.update(paths)
        if encoding:
            self.splits.settings["encoding"] = encoding
        for recording in self.splits.dev + self.splits.test:
            check_timed(recording.labels)

        self._files = [recording.path for recording in self.splits.train + self.splits.dev + self.splits.test]
        questions = None
        if "questions" in paths:
            questions = read_questions(paths["questions"], encoding)
            self._files.append(paths["questions"])
        self._shared = _SharedWork(questions)

    def count_units(self, examples: list[Recording]) -> int:
        return sum(map(self._count_frames, examples))

    def inputs(self, examples: list[Recording]) -> list[Labels]:
        return [recording.labels for recording in examples]

    def system(self, entry: ModelEntry, point: Settings) -> "_VoiceSystem":
        return _VoiceSystem(entry, point, self._shared, self._files)

    def score(self, examples: list[Recording], answers: list[Speech], train: list[Recording]) -> Score:
        natural = self._shared.analyse_all(examples)
        tallies = []
        for frame_distortions in map(distortions, natural, answers):
            # The bootstrap gives its rates in percent, which the division undoes.
            tallies.append((float(frame_distortions.sum()) / 100, float(len(frame_distortions))))
        return Score(figures=score_speech(natural, answers).to_dict(), tallies=tallies)

    def write_predictions(self, stem: Path, answers: list[Speech]) -> Path:
        """One [T, 26] array for each test utterance, in order: the mel-cepstra, and then F0."""
        arrays = [torch.cat([speech.mel_cepstra, speech.f0[:, None]], 1).numpy() for speech in answers]
        content = io.BytesIO()
        np.savez(content, *arrays)
        path = Path(f"{stem}.npz")
        with safe_write(path) as stream:
            stream.write(content.getvalue())
        return path

    def illustrate(self, predictions: dict[str, Path], folder: Path, board: Board) -> Captions:
        """Shows the first test utterance: its sound, and the paper's two figures."""
        recording = self.splits.test[0]
        mel_cepstra = {}
        for name, path in predictions.items():
            speech = _read_first_utterance(path)
            mel_cepstra[name] = speech.mel_cepstra
            samples = speech.waveform()
            write_wav(path.with_suffix(".wav"), samples)
            board.add_audio(f"speech/{name}", samples / samples.abs().max().clamp(min=1), 0, SAMPLE_RATE)
        board.add_audio("speech/_recording", read_audio(recording.path).clip(-1, 1), 0, SAMPLE_RATE)
        if not can_draw():
            return {}
        from torchhmm.experiments.tasks.spectra import draw_spectra

        return draw_spectra(self._shared.analyse(recording), mel_cepstra, folder)

    def _count_frames(self, recording: Recording) -> int:
        """The labels' times, if they have any, save analysing the sound."""
        phone_ends = recording.labels.ends
        return phone_ends[-1] if phone_ends else len(self._shared.analyse(recording).f0)


def _read_first_utterance(predictions: Path) -> Speech:
    with np.load(predictions) as arrays:
        frames = torch.from_numpy(arrays["arr_0"])
    return Speech(mel_cepstra=frames[:, :-1], f0=frames[:, -1], durations=torch.empty(0), log_likelihoods=[])


class _VoiceSystem(System[Recording, Labels, Speech]):
    is_seeded = False

    def __init__(self, entry: ModelEntry, point: Settings, shared: _SharedWork, files: list[str]) -> None:
        entry.allow([*_TRAINING_KEYS, *_GENERATION_KEYS])
        given = entry.settings(point)
        with entry.table.blame(None):
            self._options = VoiceOptions(**{key: given[key] for key in _TRAINING_KEYS if key in given})
            speech_options = SpeechOptions(**{key: given[key] for key in _GENERATION_KEYS if key in given})
        self._generation: Settings = {key: getattr(speech_options, key) for key in _GENERATION_KEYS}
        self._shared = shared
        self.files = files
        self.settings = asdict(self._options) | self._generation

    def fit(self, training: Training[Recording]) -> Fitted[Labels, Speech]:
        def progress(stage: str, steps_done: int, steps: int) -> None:
            if steps_done == steps:
                training.say(stage)

        started = time.perf_counter()
        utterances = self._shared.analyse_all(training.train)
        single = self._shared.single_gaussians(utterances, self._options, training.device, progress)
        # The voice is charged in full for the shared work, however little of it was done just now.
        seconds_just_now = time.perf_counter() - started
        earlier_seconds = self._shared.analysis_seconds(training.train) + single.seconds - seconds_just_now

        losses = single.losses.copy()
        model = single.trainer.with_mixtures(single.voice, self._options.mixtures, progress, losses.append)
        for step, loss in enumerate(losses, start=1):
            training.log("train/loss", loss, step)
        voice = Voice(model, self._options, training_record(utterances, None)).to(training.device)

        def generate(inputs: list[Labels]) -> list[Speech]:
            return [voice.generate(labels, **self._generation) for labels in inputs]

        return Fitted(predict=generate, save=saver(voice), earlier_seconds=earlier_seconds)

    def warm_up(self, training: Training[Recording]) -> None:
        training.say("analysing the recordings")
        self._shared.analyse_all(training.train)
