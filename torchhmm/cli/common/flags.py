"""The flags and arguments that several commands share, each as a type that carries its help text."""

from typing import Annotated, Literal

import typer

from torchhmm.storage.errors import InputError

# The titles of the help pages' panels.
FILES = "Files"
DECODING = "Decoding"
GRAMMAR = "Your own grammar"
SPEECH = "Generating speech"

InputFormat = Literal["text", "pretokenized", "conllu", "conll", "slash", "jsonl", "json", "penn"]

# Input and output
Files = Annotated[list[str] | None, typer.Argument(metavar="FILE", help="Files or folders; standard input by default.")]
Output = Annotated[str, typer.Option("--output", "-o", help="Where to write; - is standard output.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Encoding = Annotated[
    str | None, typer.Option(help="For input that is not UTF-8 and has no byte-order mark.", rich_help_panel=FILES)
]
Pretokenized = Annotated[
    bool, typer.Option("--pretokenized", help="A sentence per line, with spaces between its tokens.")
]
AnyFormat = Annotated[
    InputFormat | None,
    typer.Option(help="The input's format. By default detected for each file.", rich_help_panel=FILES),
]
TaggedFormat = Annotated[
    Literal["conllu", "conll", "slash", "jsonl", "json", "penn"] | None,
    typer.Option("--format", help="By default detected for each file.", rich_help_panel=FILES),
]
Column = Annotated[
    str | None,
    typer.Option(
        help="Where the tags are: upos, xpos or feats in CoNLL-U, a number from 1 or 'last' in CoNLL columns, "
        "a key in JSON Lines.",
        rich_help_panel=FILES,
    ),
]
WordColumn = Annotated[
    int | None, typer.Option(min=1, help="Where the words are in CoNLL columns, from 1.", rich_help_panel=FILES)
]
Labels = Annotated[
    str | None,
    typer.Option(
        help="Names for tags that are numbers, from 0: such as O,B-LOC,I-LOC, or a file with one on each line. "
        "A model remembers its own.",
        rich_help_panel=FILES,
    ),
]
AllowUntagged = Annotated[
    bool,
    typer.Option(
        "--allow-untagged",
        help="Accept and count words with no tag, such as _ in CoNLL-U. Training guesses their tags from the rest; "
        "scoring leaves them out.",
        rich_help_panel=FILES,
    ),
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

# Models, and where they run
Model = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or a bundled model: en-upos, en-xpos, en-gum, en-slt, ur.")
]
Backend = Annotated[
    Literal["auto", "torch", "fused"],
    typer.Option(help="The torch path, or the device's kernels. The results are the same.", rich_help_panel=DECODING),
]
Device = Annotated[str, typer.Option(help="Such as cpu, cuda or cuda:1.", rich_help_panel=DECODING)]

# Training
ModelOutput = Annotated[str, typer.Option("--output", "-o", help="The model file to write.")]
DropContacts = Annotated[
    bool, typer.Option("--drop-contacts", help="Keep e-mail addresses, URLs and phone numbers out of the model.")
]
Credit = Annotated[str | None, typer.Option(help="The data's source and licence, stored in the model.")]

# Tagging
PosModel = Annotated[
    str | None,
    typer.Option(help="A tagger, such as en-xpos, to supply the POS tags that the model reads with each word."),
]
Beam = Annotated[
    int | None, typer.Option(min=1, help="Keep only this many tags at each word.", rich_help_panel=DECODING)
]
TagLexicon = Annotated[
    str | None,
    typer.Option(help="A file of words, each with the only tags that it may take.", rich_help_panel=DECODING),
]
Prune = Annotated[
    bool | None,
    typer.Option(
        "--prune/--no-prune",
        help="Consider only each word's plausible tags. By default as the model was trained.",
        rich_help_panel=DECODING,
    ),
]

# Parsing
GrammarFile = Annotated[str | None, typer.Option("--grammar", help="A CFG or PCFG, as text.", rich_help_panel=GRAMMAR)]
Start = Annotated[str | None, typer.Option(help="The start symbol, if not the grammar's own.", rich_help_panel=GRAMMAR)]
Normalize = Annotated[
    bool, typer.Option("--normalize", help="Divide each symbol's weights by their sum.", rich_help_panel=GRAMMAR)
]
MaxLength = Annotated[
    int, typer.Option(min=1, help="A parser does not try longer sentences.", rich_help_panel=DECODING)
]
Memory = Annotated[
    int | None,
    typer.Option(
        min=1, help="Megabytes for a parser's batch. (Default: 512, or a quarter of a GPU)", rich_help_panel=DECODING
    ),
]

# Speech
Case = Annotated[
    int | None,
    typer.Option(min=1, max=3, help="By default 1, or 3 if anything is hidden.", rich_help_panel=SPEECH),
]
Given = Annotated[
    Literal["states", "phones", "nothing"] | None,
    typer.Option(help="Whose durations are fixed in Cases 2 and 3; by default the states'.", rich_help_panel=SPEECH),
]
Postfilter = Annotated[
    bool | None,
    typer.Option(
        "--postfilter/--no-postfilter",
        help="Sharpen the formants. By default for text, and not for labels.",
        rich_help_panel=SPEECH,
    ),
]
GlobalVariance = Annotated[
    bool, typer.Option("--global-variance", help="Restore the spread of natural spectra.", rich_help_panel=SPEECH)
]


def input_format(format: InputFormat | None, pretokenized: bool) -> InputFormat | None:
    """The format that --format or --pretokenized asks for, or None to detect each file's."""
    if pretokenized and format not in (None, "pretokenized"):
        raise InputError(f"--pretokenized contradicts --format {format}; use --output-format to choose the output")
    return "pretokenized" if pretokenized else format


def given_only(**settings: object) -> dict[str, object]:
    """Drops the flags that the user left out, which are None, so that a preset's own values stand for them."""
    return {name: setting for name, setting in settings.items() if setting is not None}
