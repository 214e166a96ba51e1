"""What `tag`, `parse` and `diacritize` share: the driver's options, its progress bar, and torchrun."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchhmm.cli.common import terminal, torchrun
from torchhmm.storage.text import STANDARD_STREAM, find_files
from torchhmm.storage.writing import check_destination, is_stream
from torchhmm.streaming.work import BAD_RECORDS, WORDS, Job, Settings, Tally

if TYPE_CHECKING:
    from torchhmm.streaming.driver import Report

_PANEL = "Large corpora"

Resume = Annotated[
    bool, typer.Option("--resume", help="Go on with a run to this output that was broken off.", rich_help_panel=_PANEL)
]
KeepGoing = Annotated[
    bool, typer.Option("--keep-going", help="Pass bad records through, and count them.", rich_help_panel=_PANEL)
]

# These do not change the output, or are checked apart.
_NOT_SETTINGS = ("files", "output", "resume", "keep_going", "model", "pos_model", "grammar")


def input_paths(files: list[str] | None, output: str, model_files: list[str | None]) -> list[str]:
    paths = find_files(files or [STANDARD_STREAM])
    check_destination(output, [*paths, *filter(None, model_files)])
    return paths


def run_job(job: Job, verb: str, paths: list[str], model_files: list[str | None], given: dict[str, Any]) -> Tally:
    """`given` are the command's arguments, by name."""
    from torchhmm.storage.model_file import locate
    from torchhmm.streaming.driver import Run, drive

    # torchrun restarts a failed job with the same arguments.
    resume = given["resume"] or (
        os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") != "0" and not is_stream(given["output"])
    )
    run, ranks = Run(paths, given["output"], given["encoding"], resume, given["keep_going"]), torchrun.ranks()
    options = {name: value for name, value in given.items() if name not in _NOT_SETTINGS}
    files = [model if os.path.exists(model) else str(locate(model)) for model in filter(None, model_files)]
    is_typing = STANDARD_STREAM in paths and sys.stdin.isatty()
    if is_typing:
        terminal.say("Type some text. Ctrl-D ends.")
    shares_terminal = is_typing or (run.output == STANDARD_STREAM and sys.stdout.isatty())
    try:
        with _progress(verb, paths, ranks.rank == 0 and not shares_terminal) as report:
            tally = drive(job, run, Settings(verb, options, files), ranks, report)
    except KeyboardInterrupt as error:
        for note in getattr(error, "__notes__", []):
            terminal.say(f"torchhmm: interrupted; {note}")
        raise
    if count := tally.counts[BAD_RECORDS]:
        terminal.warn(
            f"passed {terminal.counted(count, 'bad record')} through; the first is at {tally.examples[BAD_RECORDS]}"
        )
    return tally


@contextmanager
def _progress(verb: str, paths: list[str], is_wanted: bool) -> Iterator["Report"]:
    if not (is_wanted and sys.stderr.isatty()):
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    total = None if any(map(is_stream, paths)) else sum(map(os.path.getsize, paths))
    columns = (verb, BarColumn(), TaskProgressColumn(), "{task.fields[words]}", TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(verb, total=total, words="")
        # Rates count from the first block, which leaves out the loading and whatever a resumed run had done.
        first: list[tuple[float, int]] = []

        def report(done: int, tally: Tally) -> None:
            now, words = bar.get_time(), tally.counts[WORDS]
            if not first:
                first.append((now, words))
                bar.reset(task, completed=done)
            seconds = now - first[0][0]
            rate = f", {(words - first[0][1]) / seconds:,.0f} a second" if seconds else ""
            bar.update(task, completed=done, words=f"{words:,} words{rate}")

        yield report
