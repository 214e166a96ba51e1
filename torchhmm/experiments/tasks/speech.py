"""Speech parameter generation as an experiment."""

import io
import time
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchhmm.experiments.board import Board
from torchhmm.experiments.config import SPLIT_KEYS, Config, ModelEntry, read_splits
from torchhmm.experiments.task import Fitted, Score, Task, Training, saver
from torchhmm.speech.generation.synthesis import Speech
from torchhmm.speech.metrics import check_timed, distortions, score_speech
from torchhmm.speech.model import VoiceModel
from torchhmm.speech.options import SAMPLE_RATE, SpeechOptions, VoiceOptions
from torchhmm.speech.recordings.audio import read_audio, write_wav
from torchhmm.speech.recordings.corpus import Recording, Utterance, analyse, pair_up
from torchhmm.speech.recordings.questions import read_questions
from torchhmm.speech.training.trainer import Trainer
from torchhmm.speech.voice import Voice, training_record
from torchhmm.storage.pictures import can_draw
from torchhmm.storage.writing import safe_write

_VOICE_KEYS = [field.name for field in fields(VoiceOptions)]
_SPEECH_KEYS = ["case", "given", "iterations", "beam", "global_variance"]


class _Start(NamedTuple):
    """A voice of single Gaussians, from which those with mixtures are split."""

    key: tuple[int, int, bool]
    trainer: Trainer
    model: VoiceModel
    seconds: float
    losses: list[float]


class SpeechTask(Task):
    example_name, unit_name, rate_unit, is_lower_better = "utterances", "frames", "dB", True

    def __init__(self, config: Config, name: str) -> None:
        data = config.data
        data.allow([*SPLIT_KEYS, "audio", "questions", "encoding"])
        if "audio" not in data.values:
            raise data.error(None, 'audio is missing; add a line such as audio = "wav"')
        paths = {key: data.path(key, data.get(key, str)) for key in ("audio", "questions") if key in data.values}
        encoding = data.get("encoding", str)
        self.splits = read_splits(data, lambda labels: pair_up(paths["audio"], labels, encoding))
        self.splits.resolved.update(paths | ({"encoding": encoding} if encoding else {}))
        for recording in (*self.splits.dev, *self.splits.test):
            check_timed(recording.labels)
        self.questions = read_questions(paths["questions"], encoding) if "questions" in paths else None
        self.files = [*filter(None, [paths.get("questions")]), *(own.path for part in self.splits[:3] for own in part)]
        self.headings = {
            "mcd": "MCD",
            "sharpness": "sharpness",
            "natural_sharpness": "natural",
            "f0_rmse": "F0 error, Hz",
            "voicing_error": "voicing, %",
        }
        self._analysed: dict[str, tuple[float, Utterance]] = {}
        self.start: _Start | None = None

    def analysed(self, recordings: list[Recording]) -> tuple[float, list[Utterance]]:
        """Also the seconds that analysing them took, whenever that was."""
        for recording in (own for own in recordings if own.labels.name not in self._analysed):
            started = time.perf_counter()
            (utterance,) = analyse([recording], torch.device("cpu"), lambda *_: None)
            self._analysed[recording.labels.name] = time.perf_counter() - started, utterance
        found = [self._analysed[own.labels.name] for own in recordings]
        return sum(seconds for seconds, _ in found), [utterance for _, utterance in found]

    def units(self, examples: list[Recording]) -> int:
        return sum(own.labels.ends[-1] if own.labels.ends else len(self.analysed([own])[1][0].f0) for own in examples)

    def inputs(self, examples: list[Recording]) -> list[Any]:
        return [own.labels for own in examples]

    def system(self, entry: ModelEntry, point: dict[str, Any]) -> "_OwnVoice":
        return _OwnVoice(self, entry, point)

    def score(self, examples: list[Recording], answers: list[Speech], train: list[Recording]) -> Score:
        natural = self.analysed(examples)[1]
        # The bootstrap gives rates in hundredths.
        tallies = [(float(own.sum()) / 100, float(len(own))) for own in map(distortions, natural, answers)]
        return Score(score_speech(natural, answers).to_dict(), tallies, None)

    def write_predictions(self, stem: Path, answers: list[Speech]) -> Path:
        """One [T, 26] array for each test utterance, in order."""
        content = io.BytesIO()
        np.savez(content, *(torch.cat([own.mel_cepstra, own.f0[:, None]], 1).numpy() for own in answers))
        with safe_write(path := Path(f"{stem}.npz")) as stream:
            stream.write(content.getvalue())
        return path

    def illustrate(self, predictions: dict[str, Path], folder: Path, board: Board) -> dict[str, str]:
        """The first test utterance: its sound, and the paper's two figures."""
        (natural,), spoken = self.analysed(self.splits.test[:1])[1], {}
        for name, path in predictions.items():
            with np.load(path) as arrays:
                frames = torch.from_numpy(arrays["arr_0"])
            spoken[name] = Speech(frames[:, :-1], frames[:, -1], torch.empty(0), [])
            write_wav(path.with_suffix(".wav"), samples := spoken[name].waveform())
            board.add_audio(f"speech/{name}", samples / samples.abs().max().clamp(min=1), 0, SAMPLE_RATE)
        board.add_audio("speech/_recording", read_audio(self.splits.test[0].path).clip(-1, 1), 0, SAMPLE_RATE)
        if not can_draw():
            return {}
        from torchhmm.experiments.tasks.spectra import draw_spectra

        return draw_spectra(natural, {name: own.mel_cepstra for name, own in spoken.items()}, folder)


class _OwnVoice:
    is_seeded = False

    def __init__(self, task: SpeechTask, entry: ModelEntry, point: dict[str, Any]) -> None:
        entry.allow([*_VOICE_KEYS, *_SPEECH_KEYS])
        given = entry.settings(point)
        with entry.table.blame(None):
            self._options = VoiceOptions(**{key: given[key] for key in _VOICE_KEYS if key in given})
            speaking = asdict(SpeechOptions(**{key: given[key] for key in _SPEECH_KEYS if key in given}))
        self._task, self._speaking, self.files = task, {key: speaking[key] for key in _SPEECH_KEYS}, task.files
        self.settings = asdict(self._options) | self._speaking

    def fit(self, training: Training) -> Fitted:
        """Models share their analysis and their single Gaussians, and each is charged for them."""
        task, began, key = (
            self._task,
            time.perf_counter(),
            (len(training.train), self._options.states, self._options.refine),
        )
        analysing, utterances = task.analysed(training.train)

        def progress(stage: str, done: int, total: int) -> None:
            if done == total:
                training.say(stage)

        if task.start is None or task.start.key != key:
            started, losses = time.perf_counter(), list[float]()
            trainer = Trainer(utterances, torch.device(training.device))
            model = trainer.train(task.questions, self._options, progress, losses.append)
            task.start = _Start(key, trainer, model, time.perf_counter() - started, losses)
        shared, losses = time.perf_counter() - began, task.start.losses.copy()
        model = task.start.trainer.with_mixtures(task.start.model, self._options.mixtures, progress, losses.append)
        for number, loss in enumerate(losses, start=1):
            training.log("train/loss", loss, number)
        voice = Voice(model, self._options, training_record(utterances, None)).to(training.device)
        extra = analysing + task.start.seconds - shared
        return Fitted(
            lambda labels: [voice.generate(own, **self._speaking) for own in labels],
            saver(voice),
            earlier_seconds=extra,
        )

    def warm_up(self, training: Training) -> None:
        training.say("analysing the recordings")
        self._task.analysed(training.train)
