"""`torchhmm tag`: tags or chunks text, from files or standard input."""

from typing import Annotated, Literal

import typer

from torchhmm.cli.common import flags, models, streaming
from torchhmm.storage import parquet
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import STANDARD_STREAM

Model = Annotated[
    str | None, typer.Option("--model", "-m", help="A model file, or a bundled model: en-upos (default), en-xpos.")
]
Confidence = Annotated[bool, typer.Option("--confidence", help="Add each tag's posterior probability.")]
KBest = Annotated[int | None, typer.Option("--kbest", "-k", min=1, help="Add this many best taggings, in JSON Lines.")]
Probabilities = Annotated[bool, typer.Option("--probabilities", help="Add every tag's probability, in JSON Lines.")]
KeepTags = Annotated[
    bool,
    typer.Option("--keep-tags", help="Keep the input's tags, and fill in the rest.", rich_help_panel=flags.DECODING),
]
OutputFormat = Annotated[
    Literal["conllu", "conll", "slash", "jsonl", "brackets", "parquet"] | None,
    typer.Option(
        help="By default the input's format; for text, slash (word/TAG), or brackets for chunks.",
        rich_help_panel=flags.FILES,
    ),
]
Column = Annotated[
    str | None,
    typer.Option(
        help="The CoNLL-U column to fill: upos, xpos or feats. By default the model's.", rich_help_panel=flags.FILES
    ),
]


def run(
    files: flags.Files = None,
    model: Model = None,
    output: flags.Output = STANDARD_STREAM,
    pos_model: flags.PosModel = None,
    confidence: Confidence = False,
    kbest: KBest = None,
    probabilities: Probabilities = False,
    pretokenized: flags.Pretokenized = False,
    format: flags.AnyFormat = None,
    output_format: OutputFormat = None,
    column: Column = None,
    word_column: flags.WordColumn = None,
    input_columns: flags.InputColumns = None,
    encoding: flags.Encoding = None,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    beam: flags.Beam = None,
    prune: flags.Prune = None,
    lexicon: flags.TagLexicon = None,
    keep_tags: KeepTags = False,
    resume: streaming.Resume = False,
    keep_going: streaming.KeepGoing = False,
) -> None:
    """Tag or chunk raw text, or a corpus."""
    from torchhmm.text.formats import conllu

    input_format = flags.input_format(format, pretokenized)
    model = _model_to_use(model, column)
    job_files = streaming.job_files(files, encoding, output, models=[model, pos_model, lexicon])
    if kbest or probabilities:
        output_format = _format_for_alternatives(output_format, output)

    from torchhmm.tagging.files.job import TaggingJob
    from torchhmm.tagging.files.labelling import Requests
    from torchhmm.tagging.model import Decoding
    from torchhmm.tagging.search.user_lexicon import resolve_lexicon
    from torchhmm.tagging.tagger import Tagger

    tagger = models.load_model(model, Tagger, device, backend)
    training = tagger.info()["training"]
    requests = Requests(
        lexicon=resolve_lexicon(lexicon, tagger.tags, encoding),
        keeps_tags=keep_tags,
        tag_map=training["tag_map"],
        kbest=kbest,
        probabilities=probabilities,
    )
    columns_to_read = models.input_columns_for(tagger, input_columns, pos_model)
    to_parquet = streaming.parquet_converter(job_files, output_format, tagger.tags)
    job = TaggingJob(
        tagger=tagger,
        decoding=Decoding(prune=prune, beam=beam, backend=backend, confidence=confidence),
        conllu_column=column or conllu.column_for(tagger.tags, training["column"], tagger.scheme),
        output_format="jsonl" if to_parquet else output_format,
        pos_tagger=models.load_pos_tagger(tagger, pos_model, device, backend),
        reading={"format": input_format, "word_column": word_column, "input_columns": columns_to_read},
        requests=requests,
    )
    if output_format == "brackets" and tagger.scheme is None:
        raise InputError(
            f"{model}: its tags do not spell chunks, so there are no brackets; choose another --output-format"
        )
    recorded_flags: streaming.RecordedFlags = {
        "confidence": confidence,
        "pretokenized": pretokenized,
        "format": format,
        "output_format": output_format,
        "column": column,
        "word_column": word_column,
        "input_columns": input_columns,
        "encoding": encoding,
        "backend": backend,
        "device": device,
        "beam": beam,
        "prune": prune,
        "kbest": kbest,
        "probabilities": probabilities,
        "keep_tags": keep_tags,
    }
    streaming.run_job(
        job, "Tagging", job_files, recorded_flags, resume=resume, keep_going=keep_going, convert=to_parquet
    )


def _model_to_use(model: str | None, column: str | None) -> str:
    from torchhmm.text.formats import conllu

    if column is not None:
        check_choice("column", column, conllu.COLUMNS)
    if model is None and column == "feats":
        raise InputError("no bundled model tags features; train one with --column feats, and name it with --model")
    return model or f"en-{column or 'upos'}"


def _format_for_alternatives(output_format: str | None, output: str) -> Literal["jsonl"]:
    if output_format == "jsonl" or (output_format is None and not output.lower().endswith(parquet.SUFFIX)):
        return "jsonl"
    raise InputError("only JSON Lines has room for --kbest and --probabilities; choose --output-format jsonl")
