"""`torchhmm parse`"""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from torchhmm.cli import common, streaming
from torchhmm.parsing.options import MAX_LENGTH, MEMORY_MB
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, TextFile
from torchhmm.storage.writing import safe_write
from torchhmm.streaming.work import Tally

if TYPE_CHECKING:
    from torchhmm.parsing.file_parsing import ParsingJob

BUNDLED = "en-gum"


def run(
    files: common.Files = None,
    model: Annotated[
        str | None, typer.Option("--model", "-m", help=f"A model file; by default the bundled {BUNDLED}.")
    ] = None,
    grammar: common.GrammarFile = None,
    output: common.Output = STANDARD_STREAM,
    output_format: Annotated[
        Literal["brackets", "jsonl", "tree", "svg"] | None,
        typer.Option(help="By default brackets, a tree to a line; or as the output's name ends, in .jsonl or .svg."),
    ] = None,
    kbest: Annotated[int, typer.Option("--kbest", "-k", min=1, help="How many parses to give for each sentence.")] = 1,
    count: Annotated[
        bool, typer.Option("--count", help="Give each sentence's number of parses; in JSON Lines, add it.")
    ] = False,
    start: common.Start = None,
    normalize: common.Normalize = False,
    pretokenized: common.Pretokenized = False,
    format: common.AnyFormat = None,
    word_column: common.WordColumn = None,
    encoding: common.Encoding = None,
    max_length: common.MaxLength = MAX_LENGTH,
    memory: common.Memory = MEMORY_MB,
    backend: common.Backend = "auto",
    device: common.Device = "cpu",
    resume: streaming.Resume = False,
    keep_going: streaming.KeepGoing = False,
) -> None:
    """Parse raw text, or a corpus. With a grammar of your own, text has one sentence of tokens to a line."""
    given = dict(locals())
    format = common.input_format(format, pretokenized)
    if grammar is not None and model is not None:
        raise InputError("--grammar and --model both say what to parse with; leave one out")
    if grammar is None and (start or normalize):
        raise InputError("--start and --normalize are for a grammar; give --grammar, or leave them out")
    output_format = output_format or (
        "svg" if output.endswith(".svg") else "jsonl" if output.endswith(".jsonl") else "brackets"
    )
    if count and output_format != "jsonl" and (output_format != "brackets" or kbest > 1):
        raise InputError("only JSON Lines has room for both counts and trees; add --output-format jsonl")
    if output_format == "svg" and (resume or keep_going or common.process_count() > 1):
        raise InputError("a picture is drawn whole, by one process; choose another --output-format")
    models: list[str | None] = [grammar or model or BUNDLED]
    paths = streaming.input_paths(files, output, models)

    from torchhmm.parsing.file_parsing import ParsingJob
    from torchhmm.parsing.parser import NO_PARSE, TOO_LONG

    parser = (
        common.load_model(model or BUNDLED, "parser", device, backend)
        if grammar is None
        else common.parser_for(grammar, start, normalize, encoding, device, backend)
    )
    written = "count" if count and output_format == "brackets" else output_format
    limits = {"max_length": max_length, "memory": memory, "backend": backend}
    job = ParsingJob(parser, written, kbest, count, limits, {"format": format, "word_column": word_column})
    if written == "svg":
        tally = _draw(job, paths, output, encoding)
    else:
        tally = streaming.run_job(job, "Parsing", paths, models, given)
    counts, examples = tally.counts, tally.examples
    lacking = f"; the grammar lacks the word {examples[NO_PARSE]!r}" if NO_PARSE in examples else ""
    for problem, remedy in {NO_PARSE: lacking, TOO_LONG: "; see --max-length"}.items():
        if counts[problem]:
            common.warn(f"{problem}: {common.counted(counts[problem], 'sentence')}{remedy}")


def _draw(job: "ParsingJob", paths: list[str], output: str, encoding: str | None) -> Tally:
    from torchhmm.parsing.output import render

    files = (job.corpus(TextFile(path, encoding)) for path in paths)
    parsed = [own for file in files for block in file.blocks() for own in job.parse(file, block)]
    with safe_write(output) as stream:
        stream.write("".join(render(parsed, "svg", job.kbest > 1)).encode("utf-8", "backslashreplace"))
    return job.problems(parsed)
