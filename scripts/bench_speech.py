"""MLPG beside nnmnkwii and at great lengths, a voice's training and synthesis, and how well it is understood.

Needs `bench-speech`, and for the last part Festival with its slt HTS voice.
"""

import json
import resource
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch
from listening import rate_with_interval, word_errors, words_of
from timing import IS_QUICK, print_heading, print_row, run_parts, timed

import torchhmm
from torchhmm.speech.recordings.audio import read_audio
from torchhmm.speech.text.festival import scheme_string

ROUNDS = 1 if IS_QUICK else 9
TRAINING_UTTERANCES = 100 if IS_QUICK else 450


def nnmnkwii(data: Path, device: str) -> None:
    with warnings.catch_warnings(action="ignore"):
        from nnmnkwii.paramgen import mlpg as peer

    windows = [(0, 0, np.array([1.0])), (1, 1, np.array([-0.5, 0, 0.5])), (1, 1, np.array([1.0, -2, 1]))]
    print_heading("600 × 25, float64: batch", "σ", "nnmnkwii, ms", "default", "ratio", "torch path", "ratio")
    for batch, sigma in ((1, 1), (32, 1), (32, 3)):
        means, noise = torch.randn(2, batch, 600, 75, dtype=torch.float64)
        variances = (sigma * noise).exp()
        given = means.to(device), variances.to(device)
        rows = list(zip(means.numpy(), variances.numpy(), strict=True))
        runs = [
            lambda rows=rows: [peer(*row, windows) for row in rows],
            *(partial(torchhmm.mlpg, *given, backend=backend) for backend in ("auto", "torch")),
        ]
        # nnmnkwii solves the normal equations, which lose digits to wide variances.
        tolerance = 1e-9 if sigma == 1 else 1e-5
        for run in runs[1:]:
            np.testing.assert_allclose(run().cpu(), np.stack(runs[0]()), atol=tolerance)
        rounds = [
            [median(timed(run, device, collect=False)[0] for _ in range(3)) for run in runs] for _ in range(ROUNDS)
        ]
        times = [f"{1000 * median(laps):.3g}" for laps in zip(*rounds, strict=True)]
        ratios = [f"{median(lap[0] / lap[index] for lap in rounds):.1f}×" for index in (1, 2)]
        print_row(batch, sigma, *times[:2], ratios[0], times[2], ratios[1])


_MEASURE = """
import sys, time, torch, torchhmm
def status(key):
    return int(next(line for line in open("/proc/self/status") if line.startswith(key)).split()[1])
def run(steps):
    given = [torch.rand(1, steps, 75, dtype=torch.float64, device=sys.argv[3]).add_(0.1) for _ in range(2)]
    given = [tensor.requires_grad_() for tensor in given]
    started = time.perf_counter()
    torchhmm.mlpg(*given, backend=sys.argv[2]).square().sum().backward()
    float(given[0].grad[0, 0, 0])
    return time.perf_counter() - started
steps = int(sys.argv[1])
run(10)
before = status("VmRSS")
print(f"{1e6 * min(run(steps) for _ in range(3)) / steps:.1f} µs, {(status('VmHWM') - before) / steps:.1f} KB")
"""


def length(data: Path, device: str) -> None:
    print_heading("for each frame, with backward: frames", "default", "torch path")
    for steps in (1000, 10_000, 100_000):
        commands = ([sys.executable, "-c", _MEASURE, str(steps), backend, device] for backend in ("auto", "torch"))
        print_row(f"{steps:,}", *(subprocess.check_output(command, text=True).strip() for command in commands))


def voice(data: Path, device: str) -> None:
    sound, labels = data / "arctic-slt" / "flac", sorted((data / "arctic-slt" / "lab").iterdir())
    with tempfile.TemporaryDirectory() as folder:
        command, model = [sys.executable, "-m", "torchhmm"], f"{folder}/voice"
        options = ["--questions", sound.parent / "questions.hed", "--mixtures", "8", "--device", device, "-o", model]
        seconds, _ = timed(
            partial(
                subprocess.run, [*command, "train", "voice", sound, *labels[:TRAINING_UTTERANCES], *options], check=True
            )
        )
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        scores = json.loads(
            subprocess.check_output([*command, "eval", model, sound, *labels[450:500], "--case", "1", "--json"])
        )
        print(f"\nTrained with 8 mixtures in {seconds:.0f} s and {peak:.1f} GB; Case 1 on dev: {scores['mcd']:.2f} dB")
        trained = torchhmm.load(model).to(device)

    def speak(paths: list[Path], options: dict) -> float:
        """The seconds of sound made."""
        return sum(len(trained.generate(path, **options).waveform()) for path in paths) / 16_000

    print_heading("labels to waveform, 8 mixtures", "times real time")
    for options in (
        {"case": 1},
        {"case": 3},
        {"case": 3, "given": "phones"},
        {"case": 3, "given": "nothing"},
        {"case": 2},
    ):
        speak(labels[:1], options)
        rounds = [timed(partial(speak, labels[500:510], options)) for _ in range(ROUNDS)]
        speed = median(sound_seconds / seconds for seconds, sound_seconds in rounds)
        print_row(", ".join(f"`{key}={value!r}`" for key, value in options.items()), f"{speed:.0f}×")


def festival_sounds(sentences: list[str]) -> list[np.ndarray]:
    """As Festival's own HTS voice says them, at 16 kHz."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{number}.wav" for number in range(len(sentences))]
        script = ["(voice_cmu_us_slt_arctic_hts)"]
        for sentence, path in zip(sentences, paths, strict=True):
            utterance = f"(utt.synth (Utterance Text {scheme_string(sentence)}))"
            script.append(f"(utt.save.wave {utterance} {scheme_string(path)} 'riff)")
        subprocess.run(["festival", "--pipe"], input="\n".join(script), text=True, check=True)
        return [read_audio(path) for path in paths]


def print_word_errors(title: str, sentences: list[str], sounds: dict[str, list[np.ndarray]]) -> None:
    """Each speaker is compared with the first, sentence by sentence."""
    errors = {speaker: word_errors(sentences, spoken) for speaker, spoken in sounds.items()}
    baseline = next(iter(errors))
    words = sum(len(words_of(sentence)) for sentence in sentences)
    print_heading(f"{len(sentences)} {title}, {words} words", "word errors, % (95%)", "against the first row")
    for speaker, counts in errors.items():
        difference = "-" if speaker == baseline else rate_with_interval(counts - errors[baseline], sentences)
        print_row(speaker, rate_with_interval(counts, sentences), difference)


def intelligibility(data: Path, device: str) -> None:
    """The sentences in spoken_sentences.txt are only for reporting. Choose settings on others."""
    bundled = torchhmm.load("en-slt").to(device)
    count = 10 if IS_QUICK else None

    def said(sentences: list[str]) -> list[np.ndarray]:
        return [bundled.say(sentence).waveform().numpy() for sentence in sentences]

    everyday = Path(__file__).with_name("spoken_sentences.txt").read_text("utf-8").splitlines()[:count]
    sounds = {"Festival's HTS voice": festival_sounds(everyday), "`en-slt`": said(everyday)}
    print_word_errors("everyday sentences", everyday, sounds)

    folder = data / "arctic-slt"
    prompts = dict(line.split("\t") for line in (folder / "prompts.txt").read_text("utf-8").splitlines()[500:][:count])
    sentences = list(prompts.values())
    sounds = {"the recordings": [read_audio(folder / "flac" / f"{name}.flac") for name in prompts]}
    print_word_errors("ARCTIC test sentences", sentences, sounds | {"`en-slt`": said(sentences)})


if __name__ == "__main__":
    run_parts(__doc__, nnmnkwii, length, voice, intelligibility, quick=[nnmnkwii, voice])
