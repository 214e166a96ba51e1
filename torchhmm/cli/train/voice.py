"""`torchhmm train voice`: trains a voice on recordings and their labels."""

import time
from typing import Annotated

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.speech.options import VoiceOptions
from torchhmm.storage.text import find_files
from torchhmm.storage.writing import check_destination

Audio = Annotated[str, typer.Argument(metavar="AUDIO", help="A folder of WAV, FLAC or SPHERE files.")]
Labels = Annotated[
    list[str], typer.Argument(metavar="LABELS", help="Their .lab, .phn, .TextGrid or .mlf files, or a folder of them.")
]
Questions = Annotated[
    str | None, typer.Option(help="An HTS question file. Without one, the trees ask about neighbouring phones.")
]
States = Annotated[int, typer.Option(help="The most tied states.")]
Mixtures = Annotated[int, typer.Option(help="Gaussians in each state: 1, 2, 4 or 8.")]
Refine = Annotated[
    bool, typer.Option("--refine/--no-refine", help="Fit the spectra to the durations and smoothing of synthesis.")
]


def run(
    audio: Audio,
    labels: Labels,
    output: flags.ModelOutput,
    questions: Questions = None,
    states: States = VoiceOptions.states,
    mixtures: Mixtures = VoiceOptions.mixtures,
    refine: Refine = VoiceOptions.refine,
    credit: flags.Credit = None,
    encoding: flags.Encoding = None,
    device: flags.Device = "cpu",
) -> None:
    """Train a voice on recordings and their phone labels, paired by name."""
    # Making the options checks them, before torch is imported.
    options = VoiceOptions(states=states, mixtures=mixtures, refine=refine)
    inputs = find_files([audio, *labels])
    if questions:
        inputs.append(questions)
    check_destination(output, inputs)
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
            states=options.states,
            mixtures=options.mixtures,
            refine=options.refine,
        )
    voice.save(output)
    description = voice.info()
    sizes = f"{description['training']['utterances']:,} utterances, with {description['spectrum_leaves']:,} states"
    seconds = time.perf_counter() - started
    terminal.say(f"Trained on {sizes}, in {seconds:.0f} s. Saved {output}")
