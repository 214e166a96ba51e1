"""`torchhmm synthesize`: makes speech from English text, or from files of phone labels."""

import os
import sys
from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.speech.options import FRAME_SECONDS, SpeechOptions
from torchhmm.storage.errors import InputError, LineError, check_choice
from torchhmm.storage.text import STANDARD_STREAM, TextFile, split_lines
from torchhmm.storage.writing import check_destination, is_stream

if TYPE_CHECKING:
    from torchhmm.speech.recordings.label_files import LabelFile
    from torchhmm.speech.text.reading import SpokenSentence
    from torchhmm.speech.voice import Voice

_BUNDLED_MODEL = "en-slt"
_SUFFIXES_OF_FORMAT = {"wav": [".wav"], "npy": [".npy"], "raw": [".mgc", ".lf0"], "textgrid": [".TextGrid"]}
_SUFFIXES = {suffix.lower(): suffix for suffixes in _SUFFIXES_OF_FORMAT.values() for suffix in suffixes}
_DEFAULT_STEM = "speech"

LabelFiles = Annotated[
    list[str] | None,
    typer.Argument(metavar="[LABELS]...", help="Label files or folders, in place of text; - is standard input."),
]
Text = Annotated[str | None, typer.Option(help="English text to say. By default it is read from standard input.")]
TextPath = Annotated[str | None, typer.Option(help="A file of English text to say.")]
Model = Annotated[str, typer.Option("--model", "-m", help="A voice's model file, or the bundled en-slt.")]
Output = Annotated[
    str | None,
    typer.Option(
        "--output",
        "-o",
        help="For text, a file; by default standard output if it is piped, or else speech.wav or the text file's name "
        "with .wav. For labels, a folder.",
    ),
]
OutputFormats = Annotated[
    list[str] | None,
    typer.Option(help="wav (default), npy, raw for SPTK's .mgc and .lf0, or textgrid for Praat. May be repeated."),
]
Rate = Annotated[float | None, typer.Option(help="The speaking rate; 2 is twice as fast as the voice's own.")]
Seconds = Annotated[float | None, typer.Option(help="How long each label file should last.")]
UseTimes = Annotated[bool, typer.Option("--use-times/--ignore-times", help="Keep to the labels' times, if any.")]
Iterations = Annotated[int, typer.Option(help="The most updates in Cases 2 and 3.", rich_help_panel=flags.SPEECH)]
Beam = Annotated[int, typer.Option(help="Hypotheses kept in Case 2's search.", rich_help_panel=flags.SPEECH)]


class _Request(NamedTuple):
    """What text and labels have in common."""

    model: str
    device: str
    settings: dict[str, Any]
    """The generation options that were given."""
    output: str | None
    suffixes: list[str]
    """Empty if no format was named."""
    encoding: str | None

    def voice(self) -> "Voice":
        from torchhmm.speech.voice import Voice

        return models.load_model(self.model, Voice, self.device)


def run(
    labels: LabelFiles = None,
    text: Text = None,
    text_file: TextPath = None,
    model: Model = _BUNDLED_MODEL,
    output: Output = None,
    output_format: OutputFormats = None,
    rate: Rate = None,
    seconds: Seconds = None,
    use_times: UseTimes = True,
    case: flags.Case = None,
    given: flags.Given = None,
    iterations: Iterations = SpeechOptions.iterations,
    beam: Beam = SpeechOptions.beam,
    postfilter: flags.Postfilter = None,
    global_variance: flags.GlobalVariance = False,
    encoding: flags.Encoding = None,
    device: flags.Device = "cpu",
) -> None:
    """Make speech from English text, or from phone labels. Try: torchhmm synthesize --text "Hello." -o hello.wav"""
    optional = {"case": case, "given": given, "postfilter": postfilter, "rate": rate, "seconds": seconds}
    settings: dict[str, Any] = {name: value for name, value in optional.items() if value is not None}
    settings |= {"iterations": iterations, "beam": beam, "use_times": use_times, "global_variance": global_variance}
    options = SpeechOptions(**settings)
    if bool(labels) + (text is not None) + (text_file is not None) > 1:
        raise InputError("give only one of LABELS, --text and --text-file; put quotes around a text of several words")
    suffixes = _suffixes_of(output_format or [])
    request = _Request(model, device, settings, output, suffixes, encoding)
    if labels:
        _synthesize_labels(labels, request._replace(settings=asdict(options)))
    elif text is not None:
        _say(split_lines(text), "--text", None, request)
    elif text_file is None and sys.stdin.isatty():
        raise InputError('there is nothing to say; give --text "Some words.", --text-file or LABELS, or pipe text in')
    else:
        path = STANDARD_STREAM if text_file is None else text_file
        if path != STANDARD_STREAM and (os.path.isdir(path) or not os.path.exists(path)):
            raise InputError(f"{path}: no such text file; check the path")
        file = TextFile(path, encoding)
        _say(file.lines(), file.name, path, request)


def _suffixes_of(formats: list[str]) -> list[str]:
    """The endings of the files to write for each utterance. A format that is named twice counts once."""
    suffixes = []
    for format in dict.fromkeys(formats):
        check_choice("output format", format, _SUFFIXES_OF_FORMAT)
        suffixes += _SUFFIXES_OF_FORMAT[format]
    return suffixes


def _say(lines: Iterable[str], name: str, path: str | None, request: _Request) -> None:
    """`path` is that of the text, if it has one."""
    stem = _DEFAULT_STEM if path is None or is_stream(path) else Path(path).stem
    destinations = _text_destinations(request.output, request.suffixes, stem)
    for destination in destinations.values():
        check_destination(destination, [request.model] if path is None else [path, request.model])

    from torchhmm.speech.text.reading import SpokenText, write_sound, write_times
    from torchhmm.speech.voice import spoken_sentences

    generated = spoken_sentences(request.voice(), lines, name, **request.settings)
    with closing(generated), closing(_with_progress(generated)) as sentences:
        if list(destinations) == [".wav"]:
            write_sound(destinations[".wav"], sentences)
        elif list(destinations) == [".TextGrid"]:
            write_times(destinations[".TextGrid"], sentences)
        else:
            spoken = SpokenText(list(sentences))
            for destination in destinations.values():
                spoken.save(destination)
    if request.output is None and STANDARD_STREAM not in destinations.values():
        terminal.say(f"wrote {', '.join(destinations.values())}")


def _with_progress(sentences: Iterable["SpokenSentence"]) -> Generator["SpokenSentence", None, None]:
    """Shows on a terminal how much speech has been made."""
    with terminal.progress_bar("{task.completed:,.0f} seconds of speech") as bar:
        task = bar.add_task("", total=None)
        for sentence in sentences:
            bar.advance(task, len(sentence.speech.f0) * FRAME_SECONDS)
            yield sentence


def _text_destinations(output: str | None, suffixes: list[str], stem: str) -> dict[str, str]:
    """Where to write each kind of file, by its ending. A name with no ending is a folder, and is created."""
    wanted = suffixes or [".wav"]
    can_stream = wanted in ([".wav"], [".TextGrid"])
    if output is None:
        output = STANDARD_STREAM if can_stream and not sys.stdout.isatty() else "."
    if is_stream(output) and not os.path.isdir(output):
        if not can_stream:
            raise InputError(f"{output}: a stream takes either wav or textgrid; give -o a file or a folder")
        if output == STANDARD_STREAM and wanted == [".wav"] and sys.stdout.isatty():
            raise InputError("sound cannot be written to a terminal; pipe it to a player, or give -o a file")
        return {wanted[0]: output}
    base, ending = os.path.splitext(output)
    if os.path.isdir(output) or not (ending or os.path.exists(output)):
        os.makedirs(output, exist_ok=True)
        return {suffix: str(Path(output, stem + suffix)) for suffix in wanted}
    if ending.lower() not in _SUFFIXES:
        raise InputError(f"{output}: the name must end in one of {', '.join(_SUFFIXES.values())}, or be a folder")
    return {suffix: base + suffix for suffix in suffixes} | {_SUFFIXES[ending.lower()]: output}


def _synthesize_labels(paths: list[str], request: _Request) -> None:
    output = "." if request.output is None else request.output
    label_files = _read_label_files(paths, request.encoding)
    if os.path.isfile(output) or output == STANDARD_STREAM or output.lower().endswith(".wav"):
        raise InputError(f"{output}: the output is a folder, with a file for each label file; choose another name")

    from torchhmm.speech.text.reading import SpokenSentence, SpokenText

    voice = request.voice()
    with terminal.stages() as progress:
        for number, (stem, label_file) in enumerate(label_files.items(), start=1):
            speech = voice.generate(label_file.labels, **request.settings)
            spoken = SpokenText([SpokenSentence(phones=label_file.labels.phones, speech=speech)])
            os.makedirs(output, exist_ok=True)
            inputs = [request.model] if label_file.path == STANDARD_STREAM else [label_file.path, request.model]
            for suffix in request.suffixes or [".wav"]:
                destination = Path(output, stem + suffix)
                check_destination(destination, inputs)
                spoken.save(destination)
            if speech.log_likelihoods:
                history = " ".join(f"{log_likelihood:.1f}" for log_likelihood in speech.log_likelihoods)
                terminal.say(f"{stem}: log-likelihood {history}")
            progress("synthesis", number, len(label_files))


def _read_label_files(paths: list[str], encoding: str | None) -> "dict[str, LabelFile]":
    """By the stem that their output files will have. What seems to be text gets a pointer to its flag."""
    from torchhmm.speech.recordings.label_files import read_label_files

    for path in paths:
        if " " in path and not os.path.exists(path):
            raise InputError(f"{path}: no such file or folder; check the path, or say it with --text")
    try:
        return read_label_files(paths, encoding)
    except LineError as error:
        if not all(path == STANDARD_STREAM or path.lower().endswith(".txt") for path in paths):
            raise
        raise InputError(f"{error} (to say a file of text, use --text-file)") from None
