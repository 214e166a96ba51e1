"""Messages and progress bars, which go to standard error, and tables and JSON, which go to standard output."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from torchhmm.storage.errors import visible

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

Rows = list[list[str]]


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"torchhmm: warning: {message}")


def counted(number: int, noun: str) -> str:
    """Such as "1 sentence" or "2,000 sentences"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def progress_bar(*columns: "str | ProgressColumn") -> "Progress":
    """A bar that is drawn only on a terminal, and is erased when it ends."""
    from rich.console import Console
    from rich.progress import Progress

    return Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, disable=not sys.stderr.isatty()
    )


@contextmanager
def progress(verb: str, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes how many more words are done. Shows a bar only on a terminal."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda words: None
        return
    from rich.progress import BarColumn, TimeElapsedColumn

    with progress_bar(verb, BarColumn(), "{task.completed:,.0f} words", TimeElapsedColumn()) as bar:
        task = bar.add_task(verb, total=None)
        yield lambda words: bar.advance(task, words)


@contextmanager
def stages() -> Iterator[Callable[[str, int, int], None]]:
    """Yields a function that takes a stage, its steps so far and its steps in all. Each finished stage gets a line."""
    with progress_bar() as bar:
        task = bar.add_task("")

        def report(stage: str, steps_done: int, steps: int) -> None:
            bar.update(task, description=stage, completed=steps_done, total=steps)
            if steps_done == steps:
                say(f"{stage}: done")

        yield report


def print_json(content: object) -> None:
    print(json.dumps(content, indent=2, default=str))


def printable(text: str) -> str:
    """Escapes control characters, and characters that standard output's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    return visible(text).encode(encoding, "backslashreplace").decode(encoding)


def print_table(headings: list[str], rows: Rows, *, text_columns: int = 1, piped_width: int = 120) -> None:
    """The first `text_columns` are aligned left, and the rest right. If all the headings are empty, they get no line.

    On a terminal the table may be as wide as the terminal, and elsewhere `piped_width`.
    """
    from rich.console import Console
    from rich.table import Table

    table = Table(box=None, pad_edge=False, show_header=any(headings))
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    width = None if sys.stdout.isatty() else piped_width
    # Tags such as "[x]" or ":smile:" are text, not markup.
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)
