"""What `tag`, `parse` and `diacritize` share: running their job through the streaming driver, with a progress bar."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from torchhmm.cli.common import terminal, torchrun
from torchhmm.storage import parquet
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, find_files
from torchhmm.storage.writing import check_destination, is_stream
from torchhmm.streaming.work import BAD_RECORDS, WORDS, Converter, Job, Settings, Tally

if TYPE_CHECKING:
    from rich.progress import Progress

    from torchhmm.streaming.driver import Report

_PANEL = "Large corpora"

Resume = Annotated[
    bool, typer.Option("--resume", help="Go on with a run to this output that was broken off.", rich_help_panel=_PANEL)
]
KeepGoing = Annotated[
    bool, typer.Option("--keep-going", help="Pass bad records through, and count them.", rich_help_panel=_PANEL)
]

RecordedFlags = Mapping[str, str | int | bool | list[str] | None]
"""The flags that may change a command's output, by name and as the user gave them.

A resumed run, and every rank under torchrun, must have the same. Flags that name files are left out, since the driver
compares the files themselves.
"""


class JobFiles(NamedTuple):
    """The files that a command reads and writes."""

    inputs: list[str]
    encoding: str | None
    output: str
    models: list[str]
    """The paths of models, grammars and scripts, or the names of bundled models."""


def job_files(files: list[str] | None, encoding: str | None, output: str, models: list[str | None]) -> JobFiles:
    """Lists the files in any folders, and checks that the output can be written without destroying an input."""
    inputs = find_files(files or [STANDARD_STREAM])
    named_models = [model for model in models if model]
    check_destination(output, [*inputs, *named_models])
    return JobFiles(inputs=inputs, encoding=encoding, output=output, models=named_models)


def parquet_converter(files: JobFiles, output_format: str | None, label_names: list[str]) -> Converter | None:
    """What turns tagged JSON Lines into Parquet, if the format or else the output's name asks for that."""
    from torchhmm.storage.parquet_writing import TaggedParquet
    from torchhmm.streaming.output import is_compressed

    has_parquet_name = files.output.lower().endswith(parquet.SUFFIX)
    if output_format != "parquet" and (output_format is not None or not has_parquet_name):
        return None
    if is_stream(files.output):
        raise InputError("Parquet is written only to a file; name one with -o, or choose --output-format jsonl")
    if is_compressed(files.output):
        raise InputError(f"{files.output}: Parquet has its own compression; end the name with .parquet")
    return TaggedParquet(files.inputs, label_names).write


def run_job(
    job: Job,
    verb: str,
    files: JobFiles,
    recorded_flags: RecordedFlags,
    *,
    resume: bool,
    keep_going: bool,
    convert: Converter | None = None,
) -> Tally:
    """Streams the inputs through `job` into the output. `verb`, such as "Tagging", labels the progress bar."""
    from torchhmm.storage.model_file import locate
    from torchhmm.streaming.driver import Run, drive

    if torchrun.has_restarted() and not is_stream(files.output):
        resume = True
    run = Run(
        paths=files.inputs,
        output=files.output,
        encoding=files.encoding,
        resume=resume,
        keep_going=keep_going,
        convert=convert,
    )
    ranks = torchrun.ranks()
    model_paths = [model if os.path.exists(model) else str(locate(model)) for model in files.models]
    settings = Settings(command=verb, options=recorded_flags, models=model_paths)

    is_typing = STANDARD_STREAM in files.inputs and sys.stdin.isatty()
    if is_typing:
        terminal.say("Type some text. Ctrl-D ends.")
    prints_to_terminal = files.output == STANDARD_STREAM and sys.stdout.isatty()
    wants_bar = ranks.rank == 0 and not is_typing and not prints_to_terminal
    try:
        with _progress(verb, files.inputs, wants_bar) as report:
            tally = drive(job, run, settings, ranks, report)
    except KeyboardInterrupt as error:
        for note in getattr(error, "__notes__", []):
            terminal.say(f"torchhmm: interrupted; {note}")
        raise
    if tally.counts[BAD_RECORDS]:
        bad_records = terminal.counted(tally.counts[BAD_RECORDS], "bad record")
        terminal.warn(f"passed {bad_records} through; the first is at {tally.examples[BAD_RECORDS]}")
    return tally


@contextmanager
def _progress(verb: str, paths: list[str], wants_bar: bool) -> Iterator["Report"]:
    """Yields the function to which the driver reports each finished block."""
    if not (wants_bar and sys.stderr.isatty()):
        yield lambda bytes_done, tally: None
        return
    from rich.progress import BarColumn, TaskProgressColumn, TimeRemainingColumn

    total_bytes = None if any(map(is_stream, paths)) else sum(map(os.path.getsize, paths))
    columns = (verb, BarColumn(), TaskProgressColumn(), "{task.fields[words]}", TimeRemainingColumn())
    with terminal.progress_bar(*columns) as bar:
        yield _WordMeter(bar, verb, total_bytes).report


class _WordMeter:
    """Shows the share of the input that is done, the number of words, and their rate.

    The rate counts from the first block, which leaves out the loading and whatever a resumed run had already done.
    """

    def __init__(self, bar: "Progress", verb: str, total_bytes: int | None) -> None:
        self._bar = bar
        self._task = bar.add_task(verb, total=total_bytes, words="")
        self._first_time: float | None = None
        self._first_words = 0

    def report(self, bytes_done: int, tally: Tally) -> None:
        now = self._bar.get_time()
        words = tally.counts[WORDS]
        if self._first_time is None:
            self._first_time = now
            self._first_words = words
            self._bar.reset(self._task, completed=bytes_done)
        seconds = now - self._first_time
        rate = f", {(words - self._first_words) / seconds:,.0f} a second" if seconds else ""
        self._bar.update(self._task, completed=bytes_done, words=f"{words:,} words{rate}")
