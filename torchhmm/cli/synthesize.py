"""`torchhmm synthesize`: makes speech from files of phone labels."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.speech.options import SpeechOptions
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import STANDARD_STREAM
from torchhmm.storage.writing import check_destination

if TYPE_CHECKING:
    from torchhmm.speech.recordings.labels import Labels

_SUFFIXES_OF_FORMAT = {"wav": [".wav"], "npy": [".npy"], "raw": [".mgc", ".lf0"]}
_STEM_FOR_STANDARD_INPUT = "speech"

LabelFiles = Annotated[list[str], typer.Argument(metavar="LABELS", help="Label files or folders; - is standard input.")]
Model = Annotated[str, typer.Option("--model", "-m", help="A voice's model file.")]
Output = Annotated[str, typer.Option("--output", "-o", help="The folder in which to write a file for each.")]
OutputFormats = Annotated[
    list[str] | None, typer.Option(help="wav (default), npy, or raw for SPTK's .mgc and .lf0. May be repeated.")
]
Rate = Annotated[float | None, typer.Option(help="The speaking rate; 2 is twice as fast as the voice's own.")]
Seconds = Annotated[float | None, typer.Option(help="How long each utterance should last.")]
UseTimes = Annotated[bool, typer.Option("--use-times/--ignore-times", help="Keep to the labels' times, if any.")]
Iterations = Annotated[int, typer.Option(help="The most updates in Cases 2 and 3.", rich_help_panel=flags.SPEECH)]
Beam = Annotated[int, typer.Option(help="Hypotheses kept in Case 2's search.", rich_help_panel=flags.SPEECH)]


class _LabelFile(NamedTuple):
    path: str
    labels: "Labels"


def run(
    labels: LabelFiles,
    model: Model,
    output: Output = ".",
    output_format: OutputFormats = None,
    rate: Rate = None,
    seconds: Seconds = None,
    use_times: UseTimes = True,
    case: flags.Case = None,
    given: flags.Given = None,
    iterations: Iterations = SpeechOptions.iterations,
    beam: Beam = SpeechOptions.beam,
    global_variance: flags.GlobalVariance = False,
    encoding: flags.Encoding = None,
    device: flags.Device = "cpu",
) -> None:
    """Make speech from phone labels. Plain text needs a front end first."""
    options = SpeechOptions(
        case=case or SpeechOptions.case,
        given=given or SpeechOptions.given,
        iterations=iterations,
        beam=beam,
        global_variance=global_variance,
        use_times=use_times,
        rate=rate,
        seconds=seconds,
    )
    suffixes = _suffixes_of(output_format or ["wav"])
    if os.path.isfile(output) or output == STANDARD_STREAM or output.lower().endswith(".wav"):
        raise InputError(f"{output}: the output is a folder, with a file for each label file; choose another name")
    label_files = _read_label_files(labels, encoding)

    from torchhmm.speech.voice import Voice

    voice = models.load_model(model, Voice, device)
    with terminal.stages() as progress:
        for number, (stem, label_file) in enumerate(label_files.items(), start=1):
            speech = voice.generate(label_file.labels, **asdict(options))
            os.makedirs(output, exist_ok=True)
            inputs = [model] if label_file.path == STANDARD_STREAM else [label_file.path, model]
            for suffix in suffixes:
                destination = Path(output, stem + suffix)
                check_destination(destination, inputs)
                speech.save(destination)
            if speech.log_likelihoods:
                history = " ".join(f"{log_likelihood:.1f}" for log_likelihood in speech.log_likelihoods)
                terminal.say(f"{stem}: log-likelihood {history}")
            progress("synthesis", number, len(label_files))


def _suffixes_of(formats: list[str]) -> list[str]:
    """The endings of the files to write for each utterance. A format that is named twice counts once."""
    suffixes = []
    for format in dict.fromkeys(formats):
        check_choice("output format", format, _SUFFIXES_OF_FORMAT)
        suffixes += _SUFFIXES_OF_FORMAT[format]
    return suffixes


def _read_label_files(paths: list[str], encoding: str | None) -> dict[str, _LabelFile]:
    """By the stem that their output files will have."""
    from torchhmm.speech.recordings.corpus import by_stem, label_files
    from torchhmm.speech.recordings.labels import read_labels

    files = {}
    for stem, path in by_stem(label_files(paths)).items():
        output_stem = _STEM_FOR_STANDARD_INPUT if path == STANDARD_STREAM else stem
        files[output_stem] = _LabelFile(path=path, labels=read_labels(path, encoding))
    if not files:
        raise InputError(f"{', '.join(paths)}: there are no label files; check the path")
    return files
