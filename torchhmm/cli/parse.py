"""`torchhmm parse`"""

import math
import sys
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from torchhmm.cli import common
from torchhmm.parsing.options import MAX_LENGTH, MEMORY_MB
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, find_files
from torchhmm.storage.writing import check_destination, safe_write

if TYPE_CHECKING:
    from torchhmm.parsing.output import Answer
    from torchhmm.parsing.parser import Parser
    from torchhmm.tagging.formats.record import Record

BUNDLED = "en-gum"
_WORDS_AT_ONCE = 5000
# Below about this many split points, the torch path is done before the kernels could even be loaded.
_SPLITS_WORTH_FUSING = 10_000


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
) -> None:
    """Parse raw text, or a corpus. With a grammar of your own, text has one sentence of tokens to a line."""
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
    paths = find_files(files or [STANDARD_STREAM])
    check_destination(output, [*paths, grammar or model or BUNDLED])
    shares_terminal = common.prompt_if_typing(paths) or (output == STANDARD_STREAM and sys.stdout.isatty())

    from torchhmm.parsing.output import render
    from torchhmm.tagging.corpus import CorpusFile
    from torchhmm.tagging.file_tagging import batches

    parser = (
        common.load_model(model or BUNDLED, "parser", device, backend)
        if grammar is None
        else common.parser_for(grammar, start, normalize, encoding, device, backend)
    )
    limits: dict[str, Any] = {"max_length": max_length, "memory": memory, "backend": backend}
    problems, unknown = Counter[str](), list[str]()
    # A grammar's words are whatever its author chose, so English rules for splitting text do not apply.
    text_format = "text" if parser.grammar is None else "pretokenized"
    files_read = (
        CorpusFile(
            path, needs_tags=False, format=format, word_column=word_column, encoding=encoding, text_format=text_format
        )
        for path in paths
    )

    with safe_write(output) as stream, common.progress("Parsing", not shares_terminal) as advance:

        def answers(trees: bool) -> Iterator["Answer"]:
            for file in files_read:
                for records in batches(file, _WORDS_AT_ONCE):
                    for answer in _answer(parser, records, file.format, kbest * trees, count, limits):
                        advance(len(answer.words))
                        if answer.words and answer.parses and (problem := answer.parses[0].problem):
                            problems[problem] += 1
                            unknown[:] = unknown or [
                                word for word in answer.words if parser.grammar and not parser.knows(word)
                            ]
                        yield answer

        if count and output_format == "brackets":
            texts = (
                f"{answer.fields['count'] if answer.fields['count'] is not None else 'too long'}\n"
                for answer in answers(False)
            )
        else:
            texts = render(answers(True), output_format, kbest > 1)  # type: ignore[assignment]
        for text in texts:
            stream.write(text.encode("utf-8", "backslashreplace"))
    for problem, sentences in problems.items():
        remedy = (
            "; see --max-length"
            if problem == "too long"
            else f"; the grammar lacks the word {unknown[0]!r}"
            if unknown
            else ""
        )
        common.say(f"torchhmm: warning: {problem}: {sentences:,} sentence{'s' * (sentences > 1)}{remedy}")


def _answer(
    parser: "Parser", records: list["Record"], format: str, k: int, count: bool, limits: dict[str, Any]
) -> Iterator["Answer"]:
    from torchhmm.parsing.output import Answer
    from torchhmm.parsing.trees import unescape

    # Blank lines between the sentences of a table are no sentences.
    listed = [
        (words, record)
        for record in records
        for words in record.sentences()
        if words or format not in ("conll", "conllu")
    ]
    sentences = [list(map(unescape, words)) if format == "penn" else words for words, _ in listed]
    if limits["backend"] == "auto" and sum((len(words) + 5) ** 3 // 6 for words in sentences) < _SPLITS_WORTH_FUSING:
        limits = limits | {"backend": "torch"}
    found = [[parse] for parse in parser.parse(sentences, **limits)] if k else [[] for _ in sentences]
    if k > 1:
        found = [
            parser.kbest([words], k=k, **limits)[0] if own[0].tree else own
            for words, own in zip(sentences, found, strict=True)
        ]
    counts = parser.count(sentences, **limits) if count else [None] * len(sentences)
    for words, (_, record), parses, number in zip(sentences, listed, found, counts, strict=True):
        fields = {key: value for key, value in getattr(record, "fields", {}).items() if key not in ("parses", "count")}
        yield Answer(words, parses, fields | ({"count": "infinite" if number == math.inf else number} if count else {}))
