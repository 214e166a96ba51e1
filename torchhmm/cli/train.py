"""`torchhmm train`"""

import sys
import time
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from torchhmm.cli import common
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import find_files
from torchhmm.storage.writing import check_destination
from torchhmm.tagging.options import PRESETS, SMOOTHINGS, UNKNOWN_WORD_MODELS, resolve_options

app = typer.Typer(no_args_is_help=True, help="Train a model.")


def _change(*flags: str, help: str) -> Any:
    return typer.Option(*flags, help=help, rich_help_panel="Changes to the preset")


def _unlabelled(**settings: Any) -> Any:
    return typer.Option(**settings, rich_help_panel="Unlabelled text")


@app.command("tagger")
def tagger(
    data: Annotated[list[str], typer.Argument(metavar="DATA", help="Tagged files or folders.")],
    output: Annotated[str, typer.Option("--output", "-o", help="The model file to write.")],
    preset: Annotated[str, typer.Option(help=f"One of {', '.join(PRESETS)}.")] = "default",
    tag_map: Annotated[
        str | None, typer.Option(help="Coarser tags: a file with a fine and a coarse tag per line, or 'universal'.")
    ] = None,
    drop_contacts: Annotated[
        bool, typer.Option("--drop-contacts", help="Keep e-mail addresses, URLs and phone numbers out of the model.")
    ] = False,
    credit: Annotated[str | None, typer.Option(help="The data's source and licence, stored in the model.")] = None,
    order: Annotated[int | None, _change(help="Tags of context: 0, 1 (bigram) or 2 (trigram).")] = None,
    smoothing: Annotated[str | None, _change(help=f"One of {', '.join(SMOOTHINGS)}.")] = None,
    unknown: Annotated[str | None, _change(help=f"For unknown words: {', '.join(UNKNOWN_WORD_MODELS)}.")] = None,
    alpha: Annotated[float | None, _change(help="The count that add-alpha adds.")] = None,
    word_states: Annotated[int | None, _change(help="How many of the commonest words get states of their own.")] = None,
    case_states: Annotated[
        bool | None, _change("--case-states/--no-case-states", help="Separate states for capitalised words.")
    ] = None,
    prune: Annotated[bool | None, _change("--prune/--no-prune", help="Whether tagging prunes unlikely tags.")] = None,
    unlabelled: Annotated[
        list[str] | None, _unlabelled(help="A file or folder to go on training on, by Baum-Welch. May be repeated.")
    ] = None,
    unlabelled_format: Annotated[common.InputFormat | None, _unlabelled(help="By default detected.")] = None,
    unlabelled_weight: Annotated[float, _unlabelled(min=1e-6, help="What a word counts beside a labelled one.")] = 0.1,
    unlabelled_iterations: Annotated[int, _unlabelled(min=1, help="Rounds of Baum-Welch.")] = 2,
    format: common.TaggedFormat = None,
    column: common.Column = None,
    word_column: common.WordColumn = None,
    encoding: common.Encoding = None,
) -> None:
    """Train a tagger on CoNLL-U, CoNLL columns, word/TAG, JSON Lines or Penn brackets."""
    from torchhmm.tagging.corpus import CorpusFile
    from torchhmm.tagging.tag_maps import resolve_tag_map

    given = {
        "order": order,
        "smoothing": smoothing,
        "unknown": unknown,
        "alpha": alpha,
        "word_states": word_states,
        "case_states": case_states,
        "prune": prune,
    }
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    resolve_options(preset, changes)
    mapping = resolve_tag_map(tag_map, encoding)
    paths = find_files(data)
    text_paths = find_files(unlabelled or [])
    check_destination(output, [*paths, *text_paths, *filter(None, [tag_map])])

    def opened(path: str) -> CorpusFile:
        return CorpusFile(
            path, needs_tags=True, format=format, column=column, word_column=word_column, encoding=encoding
        )

    first = opened(paths[0])

    from torchhmm.tagging.tagger import Tagger

    started = time.perf_counter()
    with common.progress("Training") as advance:

        def sentences() -> Iterator[list[tuple[str, str]]]:
            empty = True
            for index, path in enumerate(paths):
                for sentence in (opened(path) if index else first).tagged_sentences():
                    empty = False
                    advance(len(sentence))
                    yield sentence
            if empty:
                raise InputError(f"{', '.join(data)}: there are no tagged words to train on; check the path")

        source = column or ("upos" if first.format == "conllu" else None)
        trained = Tagger.fit(
            sentences(),
            preset=preset,
            tag_map=mapping,
            drop_contacts=drop_contacts,
            column=source,
            credit=credit,
            **changes,
        )
        if text_paths:
            files = (
                CorpusFile(path, needs_tags=False, format=unlabelled_format, encoding=encoding) for path in text_paths
            )
            text = (words for file in files for record in file for words in record.sentences())
            trained = trained.adapt(text, iterations=unlabelled_iterations, weight=unlabelled_weight)
    trained.save(output)
    description = trained.info()
    training = description["training"]
    if len(trained.tags) > description["vocabulary"]:
        print("torchhmm: warning: there are more tags than words; check --column and --word-column", file=sys.stderr)
    print(
        f"Trained on {training['tokens']:,} words in {training['sentences']:,} sentences ({first.format}), "
        f"with {len(trained.tags)} tags, in {time.perf_counter() - started:.1f} s. Saved {output}",
        file=sys.stderr,
    )
