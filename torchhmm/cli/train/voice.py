"""`torchhmm train voice`"""

import time
from typing import Annotated

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.speech.options import VoiceOptions
from torchhmm.storage.text import find_files
from torchhmm.storage.writing import check_destination


def run(
    audio: Annotated[str, typer.Argument(metavar="AUDIO", help="A folder of WAV or FLAC files.")],
    labels: Annotated[list[str], typer.Argument(metavar="LABELS", help="Their label files, or a folder of them.")],
    output: Annotated[str, typer.Option("--output", "-o", help="The model file to write.")],
    questions: Annotated[
        str | None, typer.Option(help="An HTS question file. Without one, the trees ask about neighbouring phones.")
    ] = None,
    states: Annotated[int, typer.Option(help="The most tied states.")] = VoiceOptions.states,
    mixtures: Annotated[int, typer.Option(help="Gaussians in each state: 1, 2, 4 or 8.")] = VoiceOptions.mixtures,
    refine: Annotated[
        bool, typer.Option("--refine/--no-refine", help="Fit the spectra to the durations and smoothing of synthesis.")
    ] = True,
    credit: flags.Credit = None,
    encoding: flags.Encoding = None,
    device: flags.Device = "cpu",
) -> None:
    """Train a voice on recordings and their phone labels, paired by name."""
    VoiceOptions(states, mixtures)
    check_destination(output, [*find_files([audio, *labels]), *filter(None, [questions])])
    models.check_device(device)

    from torchhmm.speech.voice import Voice

    started = time.perf_counter()
    with terminal.stages() as progress:
        voice = Voice.fit(
            audio,
            labels,
            questions=questions,
            credit=credit,
            encoding=encoding,
            device=device,
            on_progress=progress,
            states=states,
            mixtures=mixtures,
            refine=refine,
        )
    voice.save(output)
    description = voice.info()
    sizes = f"{description['training']['utterances']:,} utterances, with {description['spectrum_leaves']:,} states"
    terminal.say(f"Trained on {sizes}, in {time.perf_counter() - started:.0f} s. Saved {output}")
