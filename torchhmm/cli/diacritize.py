"""`torchhmm diacritize`: adds vowel marks to text, explains them, or takes them off."""

import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from torchhmm.cli.common import flags, models, streaming, terminal
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM

if TYPE_CHECKING:
    from torchhmm.diacritics.diacritizer import Diacritizer
    from torchhmm.diacritics.file_restoring import ChangedLines, RestoringJob

_BUNDLED_MODEL = "ur"

Model = Annotated[
    str | None, typer.Option("--model", "-m", help="A model from `train diacritizer`. By default ur, for Urdu.")
]
Overrides = Annotated[str | None, typer.Option(help="A file of marked words, one to a line, to write just so.")]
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
    overrides: Overrides = None,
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
    if strip and overrides is not None:
        raise InputError("--strip writes no marks for --overrides to change; leave one out")
    is_default_model = model is None and not strip
    if is_default_model:
        model = _BUNDLED_MODEL
    if script is not None and model is not None:
        raise InputError("a model has its own script; leave out --script")
    script_file = script if script and os.path.isfile(script) else None
    job_files = streaming.job_files(files, encoding, output, models=[model, script_file, overrides])

    if model is None:
        job = _job_without_model(script or "urdu", field)
    else:
        from torchhmm.diacritics.diacritizer import Diacritizer

        diacritizer = models.load_model(model, Diacritizer, device, backend)
        if overrides is not None:
            diacritizer = diacritizer.with_overrides(overrides, encoding=encoding)
        job = _job_with_model(diacritizer, field, backend, strip=strip, explain=explain)
    if is_default_model:
        job.change = _warning_of_arabic(job.change)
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
    diacritizer: "Diacritizer", field: str | None, backend: flags.Backend, *, strip: bool, explain: bool
) -> "RestoringJob":
    from torchhmm.diacritics.file_restoring import RestoringJob

    if strip:
        return RestoringJob(diacritizer.strip, field=field)
    if explain:
        return RestoringJob(partial(diacritizer.explain, backend=backend), explains=True, field=field)
    return RestoringJob(partial(diacritizer.restore, backend=backend), field=field)


def _warning_of_arabic(change: "Callable[[list[str]], ChangedLines]") -> "Callable[[list[str]], ChangedLines]":
    """The same change, which also looks at its first lines."""
    from torchhmm.diacritics.writing.script import resolve_script

    has_looked = False

    def look_and_change(lines: list[str]) -> "ChangedLines":
        nonlocal has_looked
        if not has_looked:
            has_looked = True
            sample = "".join(lines)
            urdu_letters, arabic_letters = (
                sum(map(sample.count, resolve_script(name).typical)) for name in ("urdu", "arabic")
            )
            if arabic_letters > urdu_letters:
                terminal.say("This looks like Arabic, but the default model is Urdu's; name another with -m")
        return change(lines)

    return look_and_change
