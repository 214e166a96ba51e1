"""Options that several commands share."""

from typing import Annotated, Any, Literal

import typer

from torchhmm.storage.errors import InputError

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
    typer.Option(help="The torch path, or the device's kernels. The results are the same.", rich_help_panel=DECODING),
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


def input_format(format: InputFormat | None, pretokenized: bool) -> InputFormat | None:
    if pretokenized and format not in (None, "pretokenized"):
        raise InputError(f"--pretokenized contradicts --format {format}; use --output-format to choose the output")
    return "pretokenized" if pretokenized else format


def speech_options(case: int | None, given: str | None, global_variance: bool) -> dict[str, Any]:
    """Those that were asked for."""
    return {
        name: value for name, value in (("case", case), ("given", given), ("global_variance", global_variance)) if value
    }
