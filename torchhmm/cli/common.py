"""Options and helpers that several commands share."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from torchhmm.storage.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

    from rich.console import Console
    from rich.table import Table

    from torchhmm.parsing.parser import Parser
    from torchhmm.ranks import Ranks
    from torchhmm.tagging.tagger import Tagger

FILES, DECODING, GRAMMAR, SPEECH = "Files", "Decoding", "Your own grammar", "Generating speech"

InputFormat = Literal["text", "pretokenized", "conllu", "conll", "slash", "jsonl", "penn"]

Model = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or a bundled model: en-upos, en-xpos, en-gum.")
]
Files = Annotated[list[str] | None, typer.Argument(metavar="FILE", help="Files or folders; standard input by default.")]
Output = Annotated[str, typer.Option("--output", "-o", help="Where to write; - is standard output.")]
Pretokenized = Annotated[
    bool, typer.Option("--pretokenized", help="A sentence per line, with spaces between its tokens.")
]
AnyFormat = Annotated[
    InputFormat | None,
    typer.Option(help="The input's format. By default detected for each file.", rich_help_panel=FILES),
]
DropContacts = Annotated[
    bool, typer.Option("--drop-contacts", help="Keep e-mail addresses, URLs and phone numbers out of the model.")
]
Credit = Annotated[str | None, typer.Option(help="The data's source and licence, stored in the model.")]
GrammarFile = Annotated[
    str | None, typer.Option("--grammar", help="A CFG or PCFG in NLTK's syntax.", rich_help_panel=GRAMMAR)
]
Start = Annotated[str | None, typer.Option(help="The start symbol, if not the grammar's own.", rich_help_panel=GRAMMAR)]
Normalize = Annotated[
    bool, typer.Option("--normalize", help="Divide each symbol's weights by their sum.", rich_help_panel=GRAMMAR)
]
MaxLength = Annotated[
    int, typer.Option(min=1, help="A parser does not try longer sentences.", rich_help_panel=DECODING)
]
Memory = Annotated[int, typer.Option(min=1, help="Megabytes for a parser's batch.", rich_help_panel=DECODING)]
TaggedFormat = Annotated[
    Literal["conllu", "conll", "slash", "jsonl", "penn"] | None,
    typer.Option("--format", help="By default detected for each file.", rich_help_panel=FILES),
]
Column = Annotated[
    str | None,
    typer.Option(
        help="Where the tags are: upos or xpos in CoNLL-U, a number from 1 or 'last' in CoNLL columns, "
        "a key in JSON Lines.",
        rich_help_panel=FILES,
    ),
]
WordColumn = Annotated[
    int | None, typer.Option(min=1, help="Where the words are in CoNLL columns, from 1.", rich_help_panel=FILES)
]
InputColumns = Annotated[
    list[str] | None,
    typer.Option(
        "--input-column",
        help="A column to read with each word, such as 2 for the POS tags of a chunker. May be repeated. "
        "A model remembers its own.",
        rich_help_panel=FILES,
    ),
]
PosModel = Annotated[
    str | None,
    typer.Option(help="A tagger, such as en-xpos, to supply the POS tags that the model reads with each word."),
]
Encoding = Annotated[
    str | None, typer.Option(help="For input that is not UTF-8 and has no byte-order mark.", rich_help_panel=FILES)
]
Backend = Annotated[
    Literal["auto", "torch", "fused"],
    typer.Option(help="The torch path, or fused CPU kernels. The results are the same.", rich_help_panel=DECODING),
]
Device = Annotated[str, typer.Option(help="Such as cpu, cuda or cuda:1.", rich_help_panel=DECODING)]
Beam = Annotated[
    int | None, typer.Option(min=1, help="Keep only this many tags at each word.", rich_help_panel=DECODING)
]
Prune = Annotated[
    bool | None,
    typer.Option(
        "--prune/--no-prune",
        help="Consider only each word's plausible tags. By default as the model was trained.",
        rich_help_panel=DECODING,
    ),
]
Case = Annotated[
    int | None,
    typer.Option(min=1, max=3, help="By default 1, or 3 if anything is hidden.", rich_help_panel=SPEECH),
]
Given = Annotated[
    Literal["states", "phones", "nothing"] | None,
    typer.Option(help="Whose durations are fixed in Cases 2 and 3; by default the states'.", rich_help_panel=SPEECH),
]
GlobalVariance = Annotated[
    bool, typer.Option("--global-variance", help="Restore the spread of natural spectra.", rich_help_panel=SPEECH)
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def process_count() -> int:
    """How many processes torchrun has started for this job. Other launchers' variables are not this command's."""
    return int(os.environ["WORLD_SIZE"]) if "TORCHELASTIC_RUN_ID" in os.environ else 1


def ranks() -> "Ranks":
    from torchhmm.ranks import Ranks

    return Ranks.join() if process_count() > 1 else Ranks()


def own_device(device: str) -> str:
    """Under torchrun, "cuda" means a device for each of a machine's ranks."""
    import torch

    if device != "cuda" or process_count() == 1 or not torch.cuda.is_available():
        return device
    index = int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count()
    torch.cuda.set_device(index)
    return f"cuda:{index}"


def check_device(device: str, backend: str = "auto") -> None:
    import torch

    from torchhmm.ops.backend import use_fused

    try:
        probe = torch.zeros(1, device=device)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"cannot use device {device!r} ({str(error).splitlines()[0][:80]}); try --device cpu"
        ) from None
    if backend == "fused":
        try:
            use_fused(backend, probe)
        except ValueError as error:
            raise InputError(str(error)) from None


def load_model(model: str, kind: str | None, device: str, backend: str) -> Any:
    from torchhmm.loading import load

    check_device(device := own_device(device), backend)
    loaded = load(model)
    if kind not in (None, found := loaded.info()["kind"]):
        raise InputError(f"{model}: this is a {found}, and a {kind} is needed here; choose another model")
    return loaded.to(device)


def parser_for(
    grammar: str, start: str | None, normalize: bool, encoding: str | None, device: str, backend: str
) -> "Parser":
    from torchhmm.parsing.grammar import Grammar
    from torchhmm.parsing.parser import Parser

    check_device(device := own_device(device), backend)
    rules = Grammar.from_file(grammar, start=start, normalize=normalize, encoding=encoding)
    for symbol in rules.undefined[:1]:
        warn(f"{grammar}: {printable(symbol)} has no rules; if it is a word, put it in quotes")
    try:
        return Parser(rules).to(device)
    except InputError as error:
        raise InputError(f"{grammar}: {error}") from None


def input_format(format: InputFormat | None, pretokenized: bool) -> InputFormat | None:
    if pretokenized and format not in (None, "pretokenized"):
        raise InputError(f"--pretokenized contradicts --format {format}; use --output-format to choose the output")
    return "pretokenized" if pretokenized else format


def load_pos_tagger(tagger: "Tagger", pos_model: str | None, device: str, backend: str) -> "Tagger | None":
    from torchhmm.tagging.tagger import check_pos_tagger

    if pos_model is None:
        return None
    pos_tagger = load_model(pos_model, "tagger", device, backend)
    check_pos_tagger(tagger, pos_tagger)
    return pos_tagger


def input_columns_for(tagger: "Tagger", named: list[str] | None, pos_model: str | None) -> list[str]:
    """The columns from which to read the tagger's inputs."""
    if named and pos_model is not None:
        raise InputError("--input-column and --pos-model both say where the input comes from; leave one out")
    if named and len(named) != tagger.inputs:
        raise InputError(f"the model reads {tagger.inputs} input columns, not {len(named)}; check --input-column")
    if pos_model is not None:
        return []
    return named or tagger.info()["training"].get("input_columns") or [""] * tagger.inputs


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"torchhmm: warning: {message}")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@contextmanager
def progress(verb: str, wanted: bool = True) -> Iterator["Callable[[int], None]"]:
    """Yields a function to report more words done. Shows a bar only on a terminal."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda words: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = (verb, BarColumn(), "{task.completed:,.0f} words", TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(verb, total=None)
        yield lambda words: bar.advance(task, words)


@contextmanager
def stages() -> Iterator["Callable[[str, int, int], None]"]:
    """Yields a function that takes a stage, how much is done and how much there is. Each finished stage gets a line."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True), transient=True, redirect_stdout=False, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("")

        def report(stage: str, done: int, total: int) -> None:
            bar.update(task, description=stage, completed=done, total=total)
            if done == total:
                say(f"{stage}: done")

        yield report


def speech_options(case: int | None, given: str | None, global_variance: bool) -> dict[str, Any]:
    """Those that were asked for."""
    return {
        name: value for name, value in (("case", case), ("given", given), ("global_variance", global_variance)) if value
    }


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2, default=str))


def printable(text: str) -> str:
    """A tag as text that neither steers the terminal nor defeats its encoding."""
    visible = "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
    encoding = sys.stdout.encoding or "utf-8"
    return visible.encode(encoding, "backslashreplace").decode(encoding)


def console(width: int = 120) -> "Console":
    from rich.console import Console

    # Tags such as "[x]" or ":smile:" are text, not markup.
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else width)


def table(headings: list[str], rows: list[list[str]], text_columns: int = 1) -> "Table":
    from rich.table import Table

    drawn = Table(box=None, pad_edge=False, show_header=any(headings))
    for index, heading in enumerate(headings):
        drawn.add_column(heading, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*map(printable, row))
    return drawn
