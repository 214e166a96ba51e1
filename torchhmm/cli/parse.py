"""`torchhmm parse`: parses text with a trained model, or with a grammar in a text file."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from torchhmm.cli.common import flags, models, streaming, terminal, torchrun
from torchhmm.parsing.options import MAX_LENGTH
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, TextFile, suffix_of
from torchhmm.storage.writing import safe_write
from torchhmm.streaming.work import Tally

if TYPE_CHECKING:
    from torchhmm.parsing.file_parsing import ParsingJob

_BUNDLED_MODEL = "en-gum"
_FORMAT_OF_SUFFIX = {".svg": "svg", ".jsonl": "jsonl"}

Model = Annotated[
    str | None, typer.Option("--model", "-m", help=f"A model file; by default the bundled {_BUNDLED_MODEL}.")
]
OutputFormat = Annotated[
    Literal["brackets", "jsonl", "tree", "svg"] | None,
    typer.Option(help="By default brackets, a tree to a line; or as the output's name ends, in .jsonl or .svg."),
]
KBest = Annotated[int, typer.Option("--kbest", "-k", min=1, help="How many parses to give for each sentence.")]
Count = Annotated[bool, typer.Option("--count", help="Give each sentence's number of parses; in JSON Lines, add it.")]
KeepTags = Annotated[bool, typer.Option("--keep-tags", help="Keep the input's tags, and choose the rest.")]


def run(
    files: flags.Files = None,
    model: Model = None,
    grammar: flags.GrammarFile = None,
    output: flags.Output = STANDARD_STREAM,
    output_format: OutputFormat = None,
    kbest: KBest = 1,
    count: Count = False,
    keep_tags: KeepTags = False,
    column: flags.Column = None,
    start: flags.Start = None,
    normalize: flags.Normalize = False,
    pretokenized: flags.Pretokenized = False,
    format: flags.AnyFormat = None,
    word_column: flags.WordColumn = None,
    encoding: flags.Encoding = None,
    max_length: flags.MaxLength = MAX_LENGTH,
    memory: flags.Memory = None,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    resume: streaming.Resume = False,
    keep_going: streaming.KeepGoing = False,
) -> None:
    """Parse raw text, or a corpus. With a grammar of your own, text has one sentence of tokens to a line."""
    input_format = flags.input_format(format, pretokenized)
    _check_grammar_flags(grammar, model, start, normalize)
    if column is not None and not keep_tags:
        raise InputError("--column says where the tags to keep are; give --keep-tags, or leave it out")
    format_to_write = _format_to_write(output_format, output, kbest, count)
    if format_to_write == "svg" and (resume or keep_going or torchrun.process_count() > 1):
        raise InputError("a picture is drawn whole, by one process; choose another --output-format")
    model = model or _BUNDLED_MODEL
    job_files = streaming.job_files(files, encoding, output, models=[grammar or model])

    from torchhmm.parsing.file_parsing import ParsingJob
    from torchhmm.parsing.parser import Parser

    if grammar is None:
        parser = models.load_model(model, Parser, device, backend)
    else:
        parser = models.load_grammar_parser(grammar, start, normalize, encoding, device, backend)
    job = ParsingJob(
        parser=parser,
        output_format=format_to_write,
        kbest=kbest,
        count=count,
        limits={"max_length": max_length, "memory": memory, "backend": backend},
        reading={"format": input_format, "column": column, "word_column": word_column},
        keeps_tags=keep_tags,
    )
    recorded_flags: streaming.RecordedFlags = {
        "output_format": output_format,
        "kbest": kbest,
        "count": count,
        "keep_tags": keep_tags,
        "column": column,
        "start": start,
        "normalize": normalize,
        "pretokenized": pretokenized,
        "format": format,
        "word_column": word_column,
        "encoding": encoding,
        "max_length": max_length,
        "memory": memory,
        "backend": backend,
        "device": device,
    }
    if format_to_write == "svg":
        tally = _write_picture(job, job_files)
    else:
        tally = streaming.run_job(job, "Parsing", job_files, recorded_flags, resume=resume, keep_going=keep_going)
    _warn_of_missing_trees(tally)


def _check_grammar_flags(grammar: str | None, model: str | None, start: str | None, normalize: bool) -> None:
    if grammar is not None and model is not None:
        raise InputError("--grammar and --model both say what to parse with; leave one out")
    if grammar is None and (start or normalize):
        raise InputError("--start and --normalize are for a grammar; give --grammar, or leave them out")


def _format_to_write(output_format: str | None, output: str, kbest: int, count: bool) -> str:
    """One of the formats of --output-format, or "count" for numbers of parses without trees."""
    format = output_format or _FORMAT_OF_SUFFIX.get(suffix_of(output), "brackets")
    if not count or format == "jsonl":
        return format
    if format == "brackets" and kbest == 1:
        return "count"
    raise InputError("only JSON Lines has room for both counts and trees; add --output-format jsonl")


def _write_picture(job: "ParsingJob", files: streaming.JobFiles) -> Tally:
    """One SVG picture holds all the trees, so it cannot be streamed."""
    from torchhmm.parsing.output import Parsed, render

    parsed: list[Parsed] = []
    for path in files.inputs:
        corpus = job.corpus(TextFile(path, files.encoding))
        for block in corpus.blocks():
            parsed.extend(job.parse(corpus, block))
    with safe_write(files.output) as stream:
        picture = "".join(render(parsed, "svg", job.kbest > 1))
        stream.write(picture.encode("utf-8", "backslashreplace"))
    return job.problems(parsed)


def _warn_of_missing_trees(tally: Tally) -> None:
    from torchhmm.parsing.parser import NO_PARSE, TOO_LONG

    remedies = {NO_PARSE: "", TOO_LONG: "; see --max-length"}
    if NO_PARSE in tally.examples:
        remedies[NO_PARSE] = f"; the grammar lacks the word {tally.examples[NO_PARSE]!r}"
    for problem, remedy in remedies.items():
        if tally.counts[problem]:
            sentences = terminal.counted(tally.counts[problem], "sentence")
            terminal.warn(f"{problem}: {sentences}{remedy}")
