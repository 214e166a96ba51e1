"""`torchhmm train diacritizer`"""

import time
from typing import Annotated, Any, Literal

import typer

from torchhmm.cli.common import flags, models, terminal
from torchhmm.diacritics.options import PRESETS
from torchhmm.learning.options import from_preset
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import find_files
from torchhmm.storage.writing import check_destination

_SOURCES, _MODEL = "Sources", "The letter model"


def run(
    output: Annotated[str, typer.Option("--output", "-o", help="The model file to write.")],
    data: Annotated[
        list[str] | None,
        typer.Argument(metavar="DATA", help="Files or folders of marked text, or lexicons of plain and marked words."),
    ] = None,
    preset: Annotated[Literal["default", "paper"], typer.Option(help="paper is Ali and Hussain's system.")] = "default",
    script: Annotated[
        str, typer.Option(help="urdu, arabic, or a TOML file. By default as the data suggests.")
    ] = "auto",
    marking: Annotated[
        Literal["auto", "full", "sparse"] | None,
        typer.Option(help="Whether the text has all its marks. By default judged line by line."),
    ] = None,
    lexicon: Annotated[
        list[str] | None,
        typer.Option(help="A file to read as a lexicon, whatever it looks like.", rich_help_panel=_SOURCES),
    ] = None,
    prefixes: Annotated[
        str | None, typer.Option(help="A list for stemming, one to a line.", rich_help_panel=_SOURCES)
    ] = None,
    suffixes: Annotated[str | None, typer.Option(help="Likewise.", rich_help_panel=_SOURCES)] = None,
    tagger: Annotated[
        str | None,
        typer.Option(help="A POS model, to choose among a word's lexicon entries.", rich_help_panel=_SOURCES),
    ] = None,
    tag_map: Annotated[
        str | None,
        typer.Option(
            help="A file of tags, each with noun, verb, adjective, adverb, pronoun or harf.", rich_help_panel=_SOURCES
        ),
    ] = None,
    corpus_lookup: Annotated[
        Literal["context", "bigram", "none"] | None,
        typer.Option(help="How to choose among the spellings that the text has.", rich_help_panel=_SOURCES),
    ] = None,
    lexicon_lookup: Annotated[
        bool | None,
        typer.Option("--lexicon-lookup/--no-lexicon-lookup", help="On by default.", rich_help_panel=_SOURCES),
    ] = None,
    stemming: Annotated[
        bool | None, typer.Option("--stemming/--no-stemming", help="On if there are affixes.", rich_help_panel=_SOURCES)
    ] = None,
    letter_model: Annotated[
        Literal["crf", "trigram", "bigram"] | None,
        typer.Option(help="For words that no source lists.", rich_help_panel=_MODEL),
    ] = None,
    epochs: Annotated[int | None, typer.Option(help="By default fewer for more data.", rich_help_panel=_MODEL)] = None,
    hidden_size: Annotated[int | None, typer.Option(help="The width of its network.", rich_help_panel=_MODEL)] = None,
    seed: Annotated[int, typer.Option(min=0, rich_help_panel=_MODEL)] = 0,
    credit: flags.Credit = None,
    encoding: flags.Encoding = None,
    device: flags.Device = "cpu",
) -> None:
    """Train a diacritizer on marked text, a lexicon, or both."""
    given = {
        "letter_model": letter_model,
        "corpus_lookup": corpus_lookup,
        "lexicon_lookup": lexicon_lookup,
        "stemming": stemming,
        "marking": marking,
        "epochs": epochs,
        "hidden_size": hidden_size,
    }
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    from_preset(PRESETS, preset, changes)
    if not data and not lexicon:
        raise InputError("there is nothing to train on; name some marked text or a lexicon")
    paths, lexicons = find_files(data or []), find_files(lexicon or [])
    check_destination(output, [*paths, *lexicons, *filter(None, [prefixes, suffixes, tagger, tag_map, script])])
    models.check_device(device)

    from torchhmm.diacritics.diacritizer import Diacritizer
    from torchhmm.diacritics.files import lines_and_entries, read_marked

    started = time.perf_counter()
    pos_tagger = None if tagger is None else models.load_model(tagger, "tagger", device, "auto")
    lines, entries = lines_and_entries(read_marked(paths, encoding))
    with terminal.stages() as progress:
        trained = Diacritizer.fit(
            lines,
            lexicon=[*entries, *lexicons],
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
            **changes,
        )
    trained.save(output)
    description = trained.info()
    sizes = [
        f"{size:,} {name.replace('_', ' ')}"
        for name in ("fully_marked_words", "sparsely_marked_words", "lexicon_entries")
        if (size := description["training"][name])
    ]
    seconds = time.perf_counter() - started
    terminal.say(f"Trained on {', '.join(sizes)} ({description['script']}), in {seconds:.0f} s. Saved {output}")
