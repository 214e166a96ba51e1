"""`torchhmm diacritize`: adds vowel marks to text, explains them, or takes them off."""

import os
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from torchhmm.cli.common import flags, models, streaming
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM

if TYPE_CHECKING:
    from torchhmm.diacritics.file_restoring import RestoringJob

Model = Annotated[str | None, typer.Option("--model", "-m", help="A model from `train diacritizer`.")]
Strip = Annotated[bool, typer.Option("--strip", help="Take the marks off. This needs no model.")]
Explain = Annotated[bool, typer.Option("--explain", help="List each word with the source that decided it.")]
Script = Annotated[
    str | None, typer.Option(help="Whose marks --strip takes off without a model: urdu, arabic or a TOML file.")
]
Field = Annotated[
    str | None,
    typer.Option(help="Read JSON Lines, and change this key. For a .jsonl file, text.", rich_help_panel=flags.FILES),
]


def run(
    files: flags.Files = None,
    model: Model = None,
    output: flags.Output = STANDARD_STREAM,
    strip: Strip = False,
    explain: Explain = False,
    script: Script = None,
    field: Field = None,
    encoding: flags.Encoding = None,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    resume: streaming.Resume = False,
    keep_going: streaming.KeepGoing = False,
) -> None:
    """Add vowel marks to Urdu, Arabic or another script. Nothing else in the text changes."""
    if strip and explain:
        raise InputError("--strip decides nothing for --explain to show; leave one out")
    if model is None and not strip:
        raise InputError("no diacritizer is bundled; make one with `torchhmm train diacritizer`, and name it with -m")
    if script is not None and model is not None:
        raise InputError("a model has its own script; leave out --script")
    script_file = script if script and os.path.isfile(script) else None
    job_files = streaming.job_files(files, encoding, output, models=[model, script_file])

    if model is None:
        job = _job_without_model(script or "urdu", field)
    else:
        job = _job_with_model(model, field, device, backend, strip=strip, explain=explain)
    recorded_flags: streaming.RecordedFlags = {
        "strip": strip,
        "explain": explain,
        "script": script,
        "field": field,
        "encoding": encoding,
        "backend": backend,
        "device": device,
    }
    streaming.run_job(job, "Diacritizing", job_files, recorded_flags, resume=resume, keep_going=keep_going)


def _job_without_model(script_name: str, field: str | None) -> "RestoringJob":
    """Takes off the marks of a script."""
    from torchhmm.diacritics.file_restoring import RestoringJob
    from torchhmm.diacritics.writing.script import resolve_script

    script = resolve_script(script_name)
    return RestoringJob(lambda lines: list(map(script.strip, lines)), field=field)


def _job_with_model(
    model: str, field: str | None, device: str, backend: flags.Backend, *, strip: bool, explain: bool
) -> "RestoringJob":
    from torchhmm.diacritics.diacritizer import Diacritizer
    from torchhmm.diacritics.file_restoring import RestoringJob

    diacritizer = models.load_model(model, Diacritizer, device, backend)
    if strip:
        return RestoringJob(diacritizer.strip, field=field)
    if explain:
        return RestoringJob(partial(diacritizer.explain, backend=backend), explains=True, field=field)
    return RestoringJob(partial(diacritizer.restore, backend=backend), field=field)
