"""Messages, progress bars and tables."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torchhmm.storage.errors import visible

if TYPE_CHECKING:
    from collections.abc import Callable

    from rich.console import Console
    from rich.table import Table


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"torchhmm: warning: {message}")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@contextmanager
def progress(verb: str, wanted: bool = True) -> Iterator["Callable[[int], None]"]:
    """Yields a function to report more words done. Shows a bar only on a terminal."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda words: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = (verb, BarColumn(), "{task.completed:,.0f} words", TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(verb, total=None)
        yield lambda words: bar.advance(task, words)


@contextmanager
def stages() -> Iterator["Callable[[str, int, int], None]"]:
    """Yields a function that takes a stage, how much is done and how much there is. Each finished stage gets a line."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True), transient=True, redirect_stdout=False, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("")

        def report(stage: str, done: int, total: int) -> None:
            bar.update(task, description=stage, completed=done, total=total)
            if done == total:
                say(f"{stage}: done")

        yield report


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2, default=str))


def printable(text: str) -> str:
    """A tag as text that neither steers the terminal nor defeats its encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    return visible(text).encode(encoding, "backslashreplace").decode(encoding)


def console(width: int = 120) -> "Console":
    from rich.console import Console

    # Tags such as "[x]" or ":smile:" are text, not markup.
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else width)


def table(headings: list[str], rows: list[list[str]], text_columns: int = 1) -> "Table":
    from rich.table import Table

    drawn = Table(box=None, pad_edge=False, show_header=any(headings))
    for index, heading in enumerate(headings):
        drawn.add_column(heading, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*map(printable, row))
    return drawn
