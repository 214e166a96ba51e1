"""`torchhmm run`: runs the experiment that a TOML file describes, and prints its table."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from torchhmm.cli.common import flags, models, terminal

ConfigFile = Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML file that names the data and the models.")]
Output = Annotated[
    str | None, typer.Option("--output", "-o", help="The run folder; by default runs/ and the config's name.")
]
DataFolder = Annotated[
    str | None, typer.Option(envvar="TORCHHMM_DATA", help="Where to look for paths that are not beside the config.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the folder's results for models that have changed.")
]
Device = Annotated[str, typer.Option(help="Where to train and tag, such as cpu or cuda.")]
Encoding = Annotated[str | None, typer.Option(help="The config's, if it is not UTF-8.")]


def run(
    config: ConfigFile,
    output: Output = None,
    data: DataFolder = None,
    overwrite: Overwrite = False,
    device: Device = "cpu",
    encoding: Encoding = None,
    as_json: flags.Json = False,
) -> None:
    """Compare the models of a config. Running it again goes on where it stopped."""
    from torchhmm.storage.toml_table import Table

    config_table = Table.read(config, data, encoding)
    models.check_device(device)

    from torchhmm.experiments.folder import RunFolder
    from torchhmm.experiments.report import main_table
    from torchhmm.experiments.runner import run_config

    default_output = Path("runs", Path(config).stem)
    folder = RunFolder(output or str(default_output))
    # Whatever an imported tagger prints is a message, not a result.
    with redirect_stdout(sys.stderr):
        results = run_config(config_table, folder, device=device, overwrite=overwrite, say=terminal.say)
    if as_json:
        terminal.print_json(results.to_json())
    else:
        table = main_table(results)
        terminal.print_table(table.headings, table.rows, piped_width=200)
    terminal.say(
        f"The report is {folder.path / 'results.md'}. For curves: tensorboard --logdir {folder.path / 'tensorboard'}"
    )
