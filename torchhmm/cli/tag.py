"""`torchhmm tag`"""

from typing import Annotated, Literal

import typer

from torchhmm.cli import common, streaming
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import STANDARD_STREAM


def run(
    files: common.Files = None,
    model: Annotated[
        str | None, typer.Option("--model", "-m", help="A model file, or a bundled model: en-upos (default), en-xpos.")
    ] = None,
    output: common.Output = STANDARD_STREAM,
    pos_model: common.PosModel = None,
    confidence: Annotated[bool, typer.Option("--confidence", help="Add each tag's posterior probability.")] = False,
    pretokenized: common.Pretokenized = False,
    format: common.AnyFormat = None,
    output_format: Annotated[
        Literal["conllu", "conll", "slash", "jsonl", "brackets"] | None,
        typer.Option(
            help="By default the input's format; for text, slash (word/TAG), or brackets for chunks.",
            rich_help_panel=common.FILES,
        ),
    ] = None,
    column: Annotated[
        str | None,
        typer.Option(
            help="The CoNLL-U column to fill: upos or xpos. By default the model's.", rich_help_panel=common.FILES
        ),
    ] = None,
    word_column: common.WordColumn = None,
    input_columns: common.InputColumns = None,
    encoding: common.Encoding = None,
    backend: common.Backend = "auto",
    device: common.Device = "cpu",
    beam: common.Beam = None,
    prune: common.Prune = None,
    resume: streaming.Resume = False,
    keep_going: streaming.KeepGoing = False,
) -> None:
    """Tag or chunk raw text, or a corpus."""
    given = dict(locals())
    from torchhmm.tagging.formats import conllu

    format = common.input_format(format, pretokenized)
    if column is not None:
        check_choice("column", column, conllu.COLUMNS)
    model = model or f"en-{column or 'upos'}"
    paths = streaming.input_paths(files, output, [model, pos_model])

    from torchhmm.tagging.file_tagging import TaggingJob
    from torchhmm.tagging.model import Decoding

    tagger = common.load_model(model, "tagger", device, backend)
    column = column or conllu.column_for(tagger.tags, tagger.info()["training"]["column"], tagger.scheme)
    inputs = common.input_columns_for(tagger, input_columns, pos_model)
    pos_tagger = common.load_pos_tagger(tagger, pos_model, device, backend)
    if output_format == "brackets" and tagger.scheme is None:
        raise InputError(
            f"{model}: its tags do not spell chunks, so there are no brackets; choose another --output-format"
        )
    reading = {"format": format, "word_column": word_column, "input_columns": inputs}
    job = TaggingJob(tagger, Decoding(prune, beam, backend, confidence), column, output_format, pos_tagger, reading)
    streaming.run_job(job, "Tagging", paths, [model, pos_model], given)
