"""`torchhmm tag`"""

from typing import Annotated, Literal

import typer

from torchhmm.cli.common import flags, models, streaming
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import STANDARD_STREAM


def run(
    files: flags.Files = None,
    model: Annotated[
        str | None, typer.Option("--model", "-m", help="A model file, or a bundled model: en-upos (default), en-xpos.")
    ] = None,
    output: flags.Output = STANDARD_STREAM,
    pos_model: flags.PosModel = None,
    confidence: Annotated[bool, typer.Option("--confidence", help="Add each tag's posterior probability.")] = False,
    pretokenized: flags.Pretokenized = False,
    format: flags.AnyFormat = None,
    output_format: Annotated[
        Literal["conllu", "conll", "slash", "jsonl", "brackets"] | None,
        typer.Option(
            help="By default the input's format; for text, slash (word/TAG), or brackets for chunks.",
            rich_help_panel=flags.FILES,
        ),
    ] = None,
    column: Annotated[
        str | None,
        typer.Option(
            help="The CoNLL-U column to fill: upos or xpos. By default the model's.", rich_help_panel=flags.FILES
        ),
    ] = None,
    word_column: flags.WordColumn = None,
    input_columns: flags.InputColumns = None,
    encoding: flags.Encoding = None,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    beam: flags.Beam = None,
    prune: flags.Prune = None,
    resume: streaming.Resume = False,
    keep_going: streaming.KeepGoing = False,
) -> None:
    """Tag or chunk raw text, or a corpus."""
    given = dict(locals())
    from torchhmm.text.formats import conllu

    format = flags.input_format(format, pretokenized)
    if column is not None:
        check_choice("column", column, conllu.COLUMNS)
    model = model or f"en-{column or 'upos'}"
    paths = streaming.input_paths(files, output, [model, pos_model])

    from torchhmm.tagging.files.job import TaggingJob
    from torchhmm.tagging.model import Decoding

    tagger = models.load_model(model, "tagger", device, backend)
    column = column or conllu.column_for(tagger.tags, tagger.info()["training"]["column"], tagger.scheme)
    inputs = models.input_columns_for(tagger, input_columns, pos_model)
    pos_tagger = models.load_pos_tagger(tagger, pos_model, device, backend)
    if output_format == "brackets" and tagger.scheme is None:
        raise InputError(
            f"{model}: its tags do not spell chunks, so there are no brackets; choose another --output-format"
        )
    reading = {"format": format, "word_column": word_column, "input_columns": inputs}
    job = TaggingJob(tagger, Decoding(prune, beam, backend, confidence), column, output_format, pos_tagger, reading)
    streaming.run_job(job, "Tagging", paths, [model, pos_model], given)
