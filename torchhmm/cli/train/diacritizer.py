"""`torchhmm train diacritizer`: trains a diacritizer on marked text and lexicons."""

import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.diacritics.options import PRESETS
from torchhmm.learning.options import from_preset
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import find_files
from torchhmm.storage.writing import check_destination

if TYPE_CHECKING:
    from torchhmm.diacritics.diacritizer import Diacritizer

Data = Annotated[
    list[str] | None,
    typer.Argument(metavar="DATA", help="Files or folders of marked text, or lexicons of plain and marked words."),
]
Preset = Annotated[Literal["default", "paper"], typer.Option(help="paper is Ali and Hussain's system.")]
Script = Annotated[str, typer.Option(help="urdu, arabic, or a TOML file. By default as the data suggests.")]
Marking = Annotated[
    Literal["auto", "full", "sparse"] | None,
    typer.Option(help="Whether the text has all its marks. By default judged line by line."),
]

_SOURCES = "Sources"
Lexicons = Annotated[
    list[str] | None,
    typer.Option(help="A file to read as a lexicon, whatever it looks like.", rich_help_panel=_SOURCES),
]
Pronunciations = Annotated[
    list[str] | None,
    typer.Option(help="A file of Urdu words, each with its pronunciation in the IPA.", rich_help_panel=_SOURCES),
]
Weighing = Annotated[
    bool | None,
    typer.Option(
        "--weighing/--no-weighing",
        help="Let the sources vote. On by default.",
        rich_help_panel=_SOURCES,
    ),
]
Prefixes = Annotated[str | None, typer.Option(help="A list for stemming, one to a line.", rich_help_panel=_SOURCES)]
Suffixes = Annotated[str | None, typer.Option(help="Likewise.", rich_help_panel=_SOURCES)]
PosModel = Annotated[
    str | None, typer.Option(help="A POS model, to choose among a word's lexicon entries.", rich_help_panel=_SOURCES)
]
TagMap = Annotated[
    str | None,
    typer.Option(
        help="A file of tags, each with noun, verb, adjective, adverb, pronoun or harf.", rich_help_panel=_SOURCES
    ),
]
CorpusLookup = Annotated[
    Literal["context", "bigram", "none"] | None,
    typer.Option(help="How to choose among the spellings that the text has.", rich_help_panel=_SOURCES),
]
LexiconLookup = Annotated[
    bool | None, typer.Option("--lexicon-lookup/--no-lexicon-lookup", help="On by default.", rich_help_panel=_SOURCES)
]
Stemming = Annotated[
    bool | None, typer.Option("--stemming/--no-stemming", help="On if there are affixes.", rich_help_panel=_SOURCES)
]

_LETTER_MODEL = "The letter model"
LetterModel = Annotated[
    Literal["crf", "trigram", "bigram"] | None,
    typer.Option(help="For words that no source lists.", rich_help_panel=_LETTER_MODEL),
]
Epochs = Annotated[int | None, typer.Option(help="By default fewer for more data.", rich_help_panel=_LETTER_MODEL)]
HiddenSize = Annotated[int | None, typer.Option(help="The width of its network.", rich_help_panel=_LETTER_MODEL)]
Seed = Annotated[int, typer.Option(min=0, rich_help_panel=_LETTER_MODEL)]


def run(
    output: flags.ModelOutput,
    data: Data = None,
    preset: Preset = "default",
    script: Script = "auto",
    marking: Marking = None,
    lexicon: Lexicons = None,
    pronunciations: Pronunciations = None,
    prefixes: Prefixes = None,
    suffixes: Suffixes = None,
    tagger: PosModel = None,
    tag_map: TagMap = None,
    corpus_lookup: CorpusLookup = None,
    lexicon_lookup: LexiconLookup = None,
    weighing: Weighing = None,
    stemming: Stemming = None,
    letter_model: LetterModel = None,
    epochs: Epochs = None,
    hidden_size: HiddenSize = None,
    seed: Seed = 0,
    credit: flags.Credit = None,
    encoding: flags.Encoding = None,
    device: flags.Device = "cpu",
) -> None:
    """Train a diacritizer on marked text, a lexicon, or both."""
    changes = flags.given_only(
        letter_model=letter_model,
        corpus_lookup=corpus_lookup,
        lexicon_lookup=lexicon_lookup,
        weighing=weighing,
        stemming=stemming,
        marking=marking,
        epochs=epochs,
        hidden_size=hidden_size,
    )
    options = from_preset(PRESETS, preset, changes)
    if not data and not lexicon and not pronunciations:
        raise InputError("there is nothing to train on; name some marked text or a lexicon")
    data_paths = find_files(data or [])
    lexicon_paths = find_files(lexicon or [])
    pronunciation_paths = find_files(pronunciations or [])
    other_inputs = [path for path in (prefixes, suffixes, tagger, tag_map, script) if path]
    check_destination(output, [*data_paths, *lexicon_paths, *pronunciation_paths, *other_inputs])
    models.check_device(device)

    from torchhmm.diacritics.diacritizer import Diacritizer
    from torchhmm.diacritics.files import lines_and_entries, read_marked
    from torchhmm.tagging.tagger import Tagger

    started = time.perf_counter()
    pos_tagger = None if tagger is None else models.load_model(tagger, Tagger, device)
    lines, entries = lines_and_entries(read_marked(data_paths, encoding))
    with terminal.stages() as progress:
        diacritizer = Diacritizer.fit(
            lines,
            lexicon=[*entries, *lexicon_paths],
            pronunciations=pronunciation_paths,
            prefixes=prefixes,
            suffixes=suffixes,
            tagger=pos_tagger,
            tag_map=tag_map,
            script=script,
            preset=preset,
            credit=credit,
            encoding=encoding,
            seed=seed,
            device=device,
            on_progress=progress,
            **asdict(options),
        )
    diacritizer.save(output)
    seconds = time.perf_counter() - started
    terminal.say(f"Trained on {_describe_data(diacritizer)}, in {seconds:.0f} s. Saved {output}")


def _describe_data(diacritizer: "Diacritizer") -> str:
    """Such as "1,200 sparsely marked words, 23 lexicon entries (urdu)"."""
    description = diacritizer.info()
    sizes = []
    for name in ("fully_marked_words", "sparsely_marked_words", "lexicon_entries"):
        size = description["training"][name]
        if size:
            sizes.append(f"{size:,} {name.replace('_', ' ')}")
    return f"{', '.join(sizes)} ({description['script']})"
