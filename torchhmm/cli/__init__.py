"""The `torchhmm` command: argument handling and printing only. Torch is imported when a command needs it."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from torchhmm.cli import diacritize, doctor, evaluate, experiment, info, parse, synthesize, tag
from torchhmm.cli.common import torchrun
from torchhmm.cli.train import diacritizer as train_diacritizer
from torchhmm.cli.train import parser as train_parser
from torchhmm.cli.train import tagger as train_tagger
from torchhmm.cli.train import voice as train_voice
from torchhmm.storage.errors import InputError
from torchhmm.version import __version__

_SHAREABLE = ("tag", "parse", "diacritize", "train", "tagger")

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
train = typer.Typer(no_args_is_help=True)
train.command("tagger")(train_tagger.run)
train.command("parser")(train_parser.run)
train.command("diacritizer")(train_diacritizer.run)
train.command("voice")(train_voice.run)
app.add_typer(train, name="train")
app.command("eval")(evaluate.run)
app.command("run")(experiment.run)
app.command("info")(info.run)
app.command("doctor")(doctor.run)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchhmm {__version__}")
        raise typer.Exit


@train.callback()
def _check_shareable(context: typer.Context) -> None:
    """Train a model."""
    if torchrun.process_count() > 1 and context.invoked_subcommand not in _SHAREABLE:
        raise InputError("only tag, parse, diacritize and train tagger share out their work; run this without torchrun")


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Tag, chunk, parse and diacritize text, and make speech. Try: echo "Time flies." | torchhmm tag"""
    _check_shareable(context)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake becomes one line on standard error."""
    try:
        status = app(arguments, prog_name="torchhmm", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        message, status = error.format_message(), 2
        message = message and f"{message.rstrip('.')}; see --help"
    except InputError as error:
        message, status = str(error), 1
    except BrokenPipeError:
        # The reader has left, as `head` does. Python's last flush must not complain of it.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        cause = f"{error.filename or 'output'}: {error.strerror}" if error.strerror else str(error)
        message, status = "; ".join([cause, *getattr(error, "__notes__", [])]), 1
    else:
        return status or 0
    if message:
        print("torchhmm: " + " ".join(message.splitlines()), file=sys.stderr)
    return status


def main() -> None:
    status = run()
    if torchrun.process_count() > 1:
        # Gloo's threads may hang or abort the interpreter's own exit.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
