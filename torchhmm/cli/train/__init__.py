"""`torchhmm train`, with a module for each kind of model."""

import typer

from torchhmm.cli.common import torchrun
from torchhmm.cli.train import diacritizer, parser, tagger, voice

app = typer.Typer(no_args_is_help=True)
app.command("tagger")(tagger.run)
app.command("parser")(parser.run)
app.command("diacritizer")(diacritizer.run)
app.command("voice")(voice.run)


@app.callback()
def _before_any_training(context: typer.Context) -> None:
    """Train a model."""
    torchrun.check_command(context.invoked_subcommand, shareable=("tagger",))
