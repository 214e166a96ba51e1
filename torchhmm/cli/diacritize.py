"""`torchhmm diacritize`"""

import os
from functools import partial
from typing import Annotated

import typer

from torchhmm.cli.common import flags, models, streaming
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM


def run(
    files: flags.Files = None,
    model: Annotated[str | None, typer.Option("--model", "-m", help="A model from `train diacritizer`.")] = None,
    output: flags.Output = STANDARD_STREAM,
    strip: Annotated[bool, typer.Option("--strip", help="Take the marks off. This needs no model.")] = False,
    explain: Annotated[bool, typer.Option("--explain", help="List each word with the source that decided it.")] = False,
    script: Annotated[
        str | None, typer.Option(help="Whose marks --strip takes off without a model: urdu, arabic or a TOML file.")
    ] = None,
    field: Annotated[
        str | None,
        typer.Option(
            help="Read JSON Lines, and change this key. For a .jsonl file, text.", rich_help_panel=flags.FILES
        ),
    ] = None,
    encoding: flags.Encoding = None,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    resume: streaming.Resume = False,
    keep_going: streaming.KeepGoing = False,
) -> None:
    """Add vowel marks to Urdu, Arabic or another script. Nothing else in the text changes."""
    given = dict(locals())
    from torchhmm.diacritics.file_restoring import RestoringJob
    from torchhmm.diacritics.writing.script import resolve_script

    if strip and explain:
        raise InputError("--strip decides nothing for --explain to show; leave one out")
    if model is None and not strip:
        raise InputError("no diacritizer is bundled; make one with `torchhmm train diacritizer`, and name it with -m")
    if script is not None and model is not None:
        raise InputError("a model has its own script; leave out --script")
    tables = [model, script if script and os.path.isfile(script) else None]
    paths = streaming.input_paths(files, output, tables)
    if model is None:
        table = resolve_script(script or "urdu")
        job = RestoringJob(lambda lines: list(map(table.strip, lines)), field=field)
    else:
        loaded = models.load_model(model, "diacritizer", device, backend)
        change = loaded.strip if strip else partial(loaded.explain if explain else loaded.restore, backend=backend)
        job = RestoringJob(change, explain, field)
    streaming.run_job(job, "Diacritizing", paths, tables, given)
