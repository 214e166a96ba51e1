"""The two figures of Tokuda and others (2000): running spectra, and one frame overlaid."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchhmm.experiments.plots import save_figure
from torchhmm.speech.metrics import DECIBELS
from torchhmm.speech.options import FFT_SIZE, FRAME_SECONDS, SAMPLE_RATE
from torchhmm.speech.recordings.analysis import log_spectra
from torchhmm.speech.recordings.corpus import Utterance
from torchhmm.tagging.confusion_plot import drawable

_FRAMES_AROUND, _FRAME_STEP, _DECIBELS_APART, _TOP_KILOHERTZ = 45, 2, 7, 5


def draw_spectra(natural: Utterance, generated: dict[str, Tensor], folder: Path) -> dict[str, str]:
    """Around the recording's loudest frame. `generated` has [T, 25] mel-cepstra. Returns names and captions."""
    kilohertz = np.arange(0, _TOP_KILOHERTZ + 0.01, SAMPLE_RATE / FFT_SIZE / 1000)
    spectra = [
        (drawable(name), DECIBELS * log_spectra(own).numpy()[:, : len(kilohertz)])
        for name, own in [("recording", natural.mel_cepstra), *generated.items()]
    ]
    centre = int(torch.argmax(natural.mel_cepstra[:, 0]))
    frames = range(max(centre - _FRAMES_AROUND, 0), min(centre + _FRAMES_AROUND, len(natural.f0)), _FRAME_STEP)

    figure = Figure(figsize=(2.3 * len(spectra), 6), layout="constrained")
    for axes, (name, own) in zip(figure.subplots(1, len(spectra), sharey=True), spectra, strict=True):
        for row, frame in enumerate(frames):
            axes.plot(kilohertz, own[frame] - own[frame].mean() - _DECIBELS_APART * row, color="black", linewidth=0.5)
        axes.set(title=name, xlabel="kHz", xlim=(0, _TOP_KILOHERTZ), yticks=[])
    figure.supylabel(f"time, downwards: {frames[0] * FRAME_SECONDS:.2f} to {frames[-1] * FRAME_SECONDS:.2f} s")
    save_figure(figure, folder / "running_spectra.png")

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(kilohertz, spectra[0][1][centre], ":", color="black", label=spectra[0][0])
    for name, own in spectra[1:]:
        axes.plot(kilohertz, own[centre], label=name)
    axes.set(xlabel="kHz", ylabel="dB", xlim=(0, _TOP_KILOHERTZ), title=f"The frame at {centre * FRAME_SECONDS:.2f} s")
    figure.legend(loc="outside right upper", frameon=False)
    save_figure(figure, folder / "one_frame.png")
    return {"running_spectra.png": "running spectra", "one_frame.png": "one frame"}
