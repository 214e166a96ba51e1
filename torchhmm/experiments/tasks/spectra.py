"""The two figures of Tokuda and others (2000): running spectra, and one frame's spectra overlaid."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchhmm.experiments.plots import new_figure, save_figure
from torchhmm.experiments.task import Captions
from torchhmm.speech.metrics import DECIBELS
from torchhmm.speech.options import FFT_SIZE, FRAME_SECONDS, SAMPLE_RATE
from torchhmm.speech.recordings.analysis import log_spectra
from torchhmm.speech.recordings.corpus import Utterance
from torchhmm.tagging.confusion_plot import drawable

_TOP_KILOHERTZ = 5
_KILOHERTZ = np.arange(0, _TOP_KILOHERTZ + 0.01, SAMPLE_RATE / FFT_SIZE / 1000)

# The running spectra reach this far to each side, show every second frame, and draw each this far below the last.
_FRAMES_AROUND = 45
_FRAME_STEP = 2
_DECIBELS_APART = 7


class _Spectra(NamedTuple):
    name: str
    decibels: np.ndarray
    """[T, frequencies]"""


def draw_spectra(natural: Utterance, generated: dict[str, Tensor], folder: Path) -> Captions:
    """Draws the spectra around the recording's loudest frame. `generated` has each model's [T, 25] mel-cepstra."""
    recording = _spectra_of("recording", natural.mel_cepstra)
    models = [_spectra_of(name, mel_cepstra) for name, mel_cepstra in generated.items()]
    loudest = int(torch.argmax(natural.mel_cepstra[:, 0]))
    first = max(loudest - _FRAMES_AROUND, 0)
    stop = min(loudest + _FRAMES_AROUND, len(natural.f0))
    save_figure(_running_figure([recording, *models], range(first, stop, _FRAME_STEP)), folder / "running_spectra.png")
    save_figure(_one_frame_figure(recording, models, loudest), folder / "one_frame.png")
    return {"running_spectra.png": "running spectra", "one_frame.png": "one frame"}


def _spectra_of(name: str, mel_cepstra: Tensor) -> _Spectra:
    shown = log_spectra(mel_cepstra).numpy()[:, : len(_KILOHERTZ)]
    return _Spectra(name=drawable(name), decibels=DECIBELS * shown)


def _running_figure(panels: list[_Spectra], frames: range) -> Figure:
    figure = Figure(figsize=(2.3 * len(panels), 6), layout="constrained")
    for axes, spectra in zip(figure.subplots(1, len(panels), sharey=True), panels, strict=True):
        for row, frame in enumerate(frames):
            centred = spectra.decibels[frame] - spectra.decibels[frame].mean()
            axes.plot(_KILOHERTZ, centred - _DECIBELS_APART * row, color="black", linewidth=0.5)
        axes.set(title=spectra.name, xlabel="kHz", xlim=(0, _TOP_KILOHERTZ), yticks=[])
    figure.supylabel(f"time, downwards: {frames[0] * FRAME_SECONDS:.2f} to {frames[-1] * FRAME_SECONDS:.2f} s")
    return figure


def _one_frame_figure(recording: _Spectra, models: list[_Spectra], frame: int) -> Figure:
    figure, axes = new_figure()
    axes.plot(_KILOHERTZ, recording.decibels[frame], ":", color="black", label=recording.name)
    for spectra in models:
        axes.plot(_KILOHERTZ, spectra.decibels[frame], label=spectra.name)
    axes.set(xlabel="kHz", ylabel="dB", xlim=(0, _TOP_KILOHERTZ), title=f"The frame at {frame * FRAME_SECONDS:.2f} s")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
