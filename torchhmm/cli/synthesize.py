"""`torchhmm synthesize`"""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.learning.options import changed
from torchhmm.speech.options import SpeechOptions
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import STANDARD_STREAM
from torchhmm.storage.writing import check_destination

_SUFFIXES = {"wav": [".wav"], "npy": [".npy"], "raw": [".mgc", ".lf0"]}


def run(
    labels: Annotated[list[str], typer.Argument(metavar="LABELS", help="Label files or folders; - is standard input.")],
    model: Annotated[str, typer.Option("--model", "-m", help="A voice's model file.")],
    output: Annotated[str, typer.Option("--output", "-o", help="The folder in which to write a file for each.")] = ".",
    output_format: Annotated[
        list[str] | None, typer.Option(help="wav (default), npy, or raw for SPTK's .mgc and .lf0. May be repeated.")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(help="The speaking rate; 2 is twice as fast as the voice's own.")
    ] = None,
    seconds: Annotated[float | None, typer.Option(help="How long each utterance should last.")] = None,
    use_times: Annotated[
        bool, typer.Option("--use-times/--ignore-times", help="Keep to the labels' times, if any.")
    ] = True,
    case: flags.Case = None,
    given: flags.Given = None,
    iterations: Annotated[
        int, typer.Option(help="The most updates in Cases 2 and 3.", rich_help_panel=flags.SPEECH)
    ] = SpeechOptions.iterations,
    beam: Annotated[
        int, typer.Option(help="Hypotheses kept in Case 2's search.", rich_help_panel=flags.SPEECH)
    ] = SpeechOptions.beam,
    global_variance: flags.GlobalVariance = False,
    encoding: flags.Encoding = None,
    device: flags.Device = "cpu",
) -> None:
    """Make speech from phone labels. Plain text needs a front end first."""
    options: dict[str, Any] = flags.speech_options(case, given, global_variance)
    options |= {"rate": rate, "seconds": seconds, "use_times": use_times, "iterations": iterations, "beam": beam}
    changed(SpeechOptions(), options)
    for name in output_format or []:
        check_choice("output format", name, _SUFFIXES)
    if os.path.isfile(output) or output == STANDARD_STREAM or output.lower().endswith(".wav"):
        raise InputError(f"{output}: the output is a folder, with a file for each label file; choose another name")

    from torchhmm.speech.recordings.corpus import by_stem, label_files
    from torchhmm.speech.recordings.labels import read_labels

    files = by_stem(label_files(labels))
    if not files:
        raise InputError(f"{', '.join(labels)}: there are no label files; check the path")
    utterances = {
        "speech" if path == STANDARD_STREAM else stem: read_labels(path, encoding) for stem, path in files.items()
    }
    voice = models.load_model(model, "voice", device, "auto")
    suffixes = [suffix for name in dict.fromkeys(output_format or ["wav"]) for suffix in _SUFFIXES[name]]
    with terminal.stages() as progress:
        for done, (stem, utterance) in enumerate(utterances.items(), start=1):
            speech = voice.generate(utterance, **options)
            os.makedirs(output, exist_ok=True)
            for suffix in suffixes:
                check_destination(path := Path(output, stem + suffix), [files.get(stem, model), model])
                speech.save(path)
            if speech.log_likelihoods:
                terminal.say(f"{stem}: log-likelihood " + " ".join(f"{own:.1f}" for own in speech.log_likelihoods))
            progress("synthesis", done, len(utterances))
