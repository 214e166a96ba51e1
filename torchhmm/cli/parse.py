"""`torchhmm parse`"""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from torchhmm.cli.common import flags, models, streaming, terminal, torchrun
from torchhmm.parsing.options import MAX_LENGTH, MEMORY_MB
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, TextFile, suffix_of
from torchhmm.storage.writing import safe_write
from torchhmm.streaming.work import Tally

if TYPE_CHECKING:
    from torchhmm.parsing.file_parsing import ParsingJob

BUNDLED = "en-gum"


def run(
    files: flags.Files = None,
    model: Annotated[
        str | None, typer.Option("--model", "-m", help=f"A model file; by default the bundled {BUNDLED}.")
    ] = None,
    grammar: flags.GrammarFile = None,
    output: flags.Output = STANDARD_STREAM,
    output_format: Annotated[
        Literal["brackets", "jsonl", "tree", "svg"] | None,
        typer.Option(help="By default brackets, a tree to a line; or as the output's name ends, in .jsonl or .svg."),
    ] = None,
    kbest: Annotated[int, typer.Option("--kbest", "-k", min=1, help="How many parses to give for each sentence.")] = 1,
    count: Annotated[
        bool, typer.Option("--count", help="Give each sentence's number of parses; in JSON Lines, add it.")
    ] = False,
    start: flags.Start = None,
    normalize: flags.Normalize = False,
    pretokenized: flags.Pretokenized = False,
    format: flags.AnyFormat = None,
    word_column: flags.WordColumn = None,
    encoding: flags.Encoding = None,
    max_length: flags.MaxLength = MAX_LENGTH,
    memory: flags.Memory = MEMORY_MB,
    backend: flags.Backend = "auto",
    device: flags.Device = "cpu",
    resume: streaming.Resume = False,
    keep_going: streaming.KeepGoing = False,
) -> None:
    """Parse raw text, or a corpus. With a grammar of your own, text has one sentence of tokens to a line."""
    given = dict(locals())
    format = flags.input_format(format, pretokenized)
    if grammar is not None and model is not None:
        raise InputError("--grammar and --model both say what to parse with; leave one out")
    if grammar is None and (start or normalize):
        raise InputError("--start and --normalize are for a grammar; give --grammar, or leave them out")
    suffix = suffix_of(output)
    output_format = output_format or ("svg" if suffix == ".svg" else "jsonl" if suffix == ".jsonl" else "brackets")
    if count and output_format != "jsonl" and (output_format != "brackets" or kbest > 1):
        raise InputError("only JSON Lines has room for both counts and trees; add --output-format jsonl")
    if output_format == "svg" and (resume or keep_going or torchrun.process_count() > 1):
        raise InputError("a picture is drawn whole, by one process; choose another --output-format")
    model_files: list[str | None] = [grammar or model or BUNDLED]
    paths = streaming.input_paths(files, output, model_files)

    from torchhmm.parsing.file_parsing import ParsingJob
    from torchhmm.parsing.parser import NO_PARSE, TOO_LONG

    parser = (
        models.load_model(model or BUNDLED, "parser", device, backend)
        if grammar is None
        else models.parser_for(grammar, start, normalize, encoding, device, backend)
    )
    written = "count" if count and output_format == "brackets" else output_format
    limits = {"max_length": max_length, "memory": memory, "backend": backend}
    job = ParsingJob(parser, written, kbest, count, limits, {"format": format, "word_column": word_column})
    if written == "svg":
        tally = _draw(job, paths, output, encoding)
    else:
        tally = streaming.run_job(job, "Parsing", paths, model_files, given)
    counts, examples = tally.counts, tally.examples
    lacking = f"; the grammar lacks the word {examples[NO_PARSE]!r}" if NO_PARSE in examples else ""
    for problem, remedy in {NO_PARSE: lacking, TOO_LONG: "; see --max-length"}.items():
        if counts[problem]:
            terminal.warn(f"{problem}: {terminal.counted(counts[problem], 'sentence')}{remedy}")


def _draw(job: "ParsingJob", paths: list[str], output: str, encoding: str | None) -> Tally:
    from torchhmm.parsing.output import render

    files = (job.corpus(TextFile(path, encoding)) for path in paths)
    parsed = [own for file in files for block in file.blocks() for own in job.parse(file, block)]
    with safe_write(output) as stream:
        stream.write("".join(render(parsed, "svg", job.kbest > 1)).encode("utf-8", "backslashreplace"))
    return job.problems(parsed)
