"""The `torchhmm` command: argument handling and printing only.

Each command has a module, whose function `run` gives Typer the flags and the help page. A command imports what needs
torch inside its functions, so that `--help` and mistakes in the flags do not wait for torch to load.
"""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from torchhmm.cli import diacritize, doctor, evaluate, experiment, info, parse, score, synthesize, tag, train
from torchhmm.cli.common import terminal, torchrun
from torchhmm.storage.errors import InputError
from torchhmm.version import __version__

_FAILURE_STATUS = 1
_USAGE_STATUS = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("tag")(tag.run)
app.command("parse")(parse.run)
app.command("diacritize")(diacritize.run)
app.command("synthesize")(synthesize.run)
app.add_typer(train.app, name="train")
app.command("eval")(evaluate.run)
app.command("score")(score.run)
app.command("run")(experiment.run)
app.command("info")(info.run)
app.command("doctor")(doctor.run)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"torchhmm {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Tag, chunk, parse and diacritize text, and make speech. Try: echo "Time flies." | torchhmm tag"""
    torchrun.check_command(context.invoked_subcommand, shareable=("tag", "parse", "diacritize", "train"))


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake becomes one line on standard error."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = app(arguments, prog_name="torchhmm", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        # With no arguments at all, Typer has printed the help page and has no message.
        if message := error.format_message():
            _complain(f"{message.rstrip('.')}; see --help")
        return _USAGE_STATUS
    except InputError as error:
        _complain(str(error))
        return _FAILURE_STATUS
    except BrokenPipeError:
        # The reader has left, as `head` does. Python's last flush must not complain of it.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILURE_STATUS
    except OSError as error:
        _complain(_describe(error))
        return _FAILURE_STATUS
    return 0 if status is None else status


def main() -> None:
    """Run the command on this process's own command line, and exit with its status."""
    status = run()
    if torchrun.process_count() > 1:
        # Gloo's threads may hang or abort the interpreter's own exit.
        sys.stderr.flush()
        os._exit(status)
    # At exit the garbage collector would otherwise spend a second on torch's and Numba's objects.
    gc.freeze()
    sys.exit(status)


def _show_warning(message: Warning | str, *_place: object, **_named_place: object) -> None:
    """Where in the source a warning arose is of no use to someone at a terminal."""
    terminal.warn(str(message))


def _describe(error: OSError) -> str:
    """The file, the cause, and any notes that were added on the way up, such as how to resume."""
    place = error.filename or "output"
    cause = f"{place}: {error.strerror}" if error.strerror else str(error)
    notes = getattr(error, "__notes__", [])
    return "; ".join([cause, *notes])


def _complain(message: str) -> None:
    if message:
        print("torchhmm: " + " ".join(message.splitlines()), file=sys.stderr)
