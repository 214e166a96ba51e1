"""`torchhmm tag`"""

import sys
from typing import Annotated, Literal

import typer

from torchhmm.cli import common
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import STANDARD_STREAM, find_files
from torchhmm.storage.writing import check_destination, safe_write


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
) -> None:
    """Tag or chunk raw text, or a corpus."""
    from torchhmm.tagging.corpus import CorpusFile, CorpusWriter
    from torchhmm.tagging.formats import conllu

    format = common.input_format(format, pretokenized)
    if column is not None:
        check_choice("column", column, conllu.COLUMNS)
    model = model or f"en-{column or 'upos'}"
    paths = find_files(files or [STANDARD_STREAM])
    check_destination(output, [*paths, model, pos_model or model])
    typing = common.prompt_if_typing(paths)

    from torchhmm.tagging.file_tagging import batches, label_records, supply_inputs

    tagger = common.load_model(model, "tagger", device, backend)
    column = column or conllu.column_for(tagger.tags, tagger.info()["training"]["column"], tagger.scheme)
    inputs = common.input_columns_for(tagger, input_columns, pos_model)
    pos_tagger = common.load_pos_tagger(tagger, pos_model, device, backend)
    if output_format == "brackets" and tagger.scheme is None:
        raise InputError(
            f"{model}: its tags do not spell chunks, so there are no brackets; choose another --output-format"
        )
    shares_terminal = typing or (output == STANDARD_STREAM and sys.stdout.isatty())
    words = 0
    with safe_write(output) as stream, common.progress("Tagging", not shares_terminal) as advance:
        writer = CorpusWriter(stream, output_format, "brackets" if tagger.scheme else "slash")
        for path in paths:
            file = CorpusFile(
                path,
                needs_tags=False,
                format=format,
                word_column=word_column,
                input_columns=inputs,
                encoding=encoding,
            )
            writer.begin(file)
            for batch in batches(file):
                size = sum(len(record.words) for record in batch)
                words += size
                decoding = {"prune": prune, "beam": beam, "backend": common.backend_for(backend, words, prune)}
                if pos_tagger is not None:
                    supply_inputs(pos_tagger, batch, decoding["backend"])
                writer.write(
                    batch, label_records(tagger, batch, confidence=confidence, conllu_column=column, **decoding)
                )
                advance(size)
