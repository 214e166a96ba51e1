"""`torchhmm train tagger`"""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Annotated, Any, Literal

import typer

from torchhmm.cli.common import flags, models, terminal, torchrun
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, find_files
from torchhmm.storage.writing import check_destination, is_stream
from torchhmm.streaming.work import PIPE_AMONG_RANKS
from torchhmm.tagging.options import PRESETS, SMOOTHINGS, UNKNOWN_WORD_MODELS, CrfOptions, LstmOptions, resolve_options


def _change(*names: str, help: str) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="Changes to an HMM's preset")


def _epochs(name: str, help: str) -> Any:
    """An option of the kinds that are trained in epochs."""
    defaults = {"crf": getattr(CrfOptions, name, None), "bilstm": getattr(LstmOptions, name, None)}
    usual = ", ".join(f"{kind} {value}" for kind, value in defaults.items() if value is not None)
    return typer.Option(help=f"{help} (Default: {usual})" if usual else help, rich_help_panel="CRF and BiLSTM")


def _unlabelled(**settings: Any) -> Any:
    return typer.Option(**settings, rich_help_panel="Unlabelled text")


def run(
    data: Annotated[list[str], typer.Argument(metavar="DATA", help="Tagged files or folders.")],
    output: Annotated[str, typer.Option("--output", "-o", help="The model file to write.")],
    kind: Annotated[Literal["hmm", "crf", "bilstm", "bilstm-crf"], typer.Option(help="The kind of model.")] = "hmm",
    scheme: Annotated[
        Literal["auto", "BIO", "BIOES", "none"],
        typer.Option(
            case_sensitive=False, help="How to spell chunks. By default as the data does, if its tags are chunk tags."
        ),
    ] = "auto",
    preset: Annotated[str, typer.Option(help=f"For an HMM, one of {', '.join(PRESETS)}.")] = "default",
    tag_map: Annotated[
        str | None, typer.Option(help="Coarser tags: a file with a fine and a coarse tag per line, or 'universal'.")
    ] = None,
    drop_contacts: flags.DropContacts = False,
    credit: flags.Credit = None,
    order: Annotated[int | None, _change(help="Tags of context: 0, 1 (bigram) or 2 (trigram).")] = None,
    smoothing: Annotated[str | None, _change(help=f"One of {', '.join(SMOOTHINGS)}.")] = None,
    unknown: Annotated[str | None, _change(help=f"For unknown words: {', '.join(UNKNOWN_WORD_MODELS)}.")] = None,
    alpha: Annotated[float | None, _change(help="The count that add-alpha adds.")] = None,
    word_states: Annotated[int | None, _change(help="How many of the commonest words get states of their own.")] = None,
    case_states: Annotated[
        bool | None, _change("--case-states/--no-case-states", help="Separate states for capitalised words.")
    ] = None,
    prune: Annotated[bool | None, _change("--prune/--no-prune", help="Whether tagging prunes unlikely tags.")] = None,
    dev: Annotated[
        list[str] | None, _epochs("dev", "A file or folder on which to stop early. May be repeated.")
    ] = None,
    epochs: Annotated[int | None, _epochs("epochs", "The most passes over the data.")] = None,
    patience: Annotated[int | None, _epochs("patience", "Stop after this many epochs with no gain on dev.")] = None,
    learning_rate: Annotated[float | None, _epochs("learning_rate", "For AdaGrad (crf) or Adam.")] = None,
    dropout: Annotated[float | None, _epochs("dropout", "The share of features or units hidden in training.")] = None,
    batch_words: Annotated[int | None, _epochs("batch_words", "Words in each step.")] = None,
    margin: Annotated[
        float | None, _epochs("margin", "By how much the right tag should win; 0 is plain likelihood.")
    ] = None,
    word_size: Annotated[int | None, _epochs("word_size", "The width of the learnt word embeddings.")] = None,
    character_size: Annotated[int | None, _epochs("character_size", "Filters over characters.")] = None,
    hidden_size: Annotated[int | None, _epochs("hidden_size", "LSTM units in each direction.")] = None,
    layers: Annotated[int | None, _epochs("layers", "LSTM layers.")] = None,
    vectors: Annotated[str | None, _epochs("vectors", "Pretrained GloVe or word2vec vectors, as text.")] = None,
    checkpoint: Annotated[
        str | None, _epochs("checkpoint", "Saved after each epoch, and resumed from. A BiLSTM's is MODEL.checkpoint.")
    ] = None,
    seed: Annotated[int, _epochs("seed", "The same seed gives the same model.")] = 0,
    device: Annotated[str, _epochs("device", "Where to train, such as cpu or cuda.")] = "cpu",
    unlabelled: Annotated[
        list[str] | None, _unlabelled(help="A file or folder to go on training on, by Baum-Welch. May be repeated.")
    ] = None,
    unlabelled_format: Annotated[flags.InputFormat | None, _unlabelled(help="By default detected.")] = None,
    unlabelled_weight: Annotated[float, _unlabelled(min=1e-6, help="What a word counts beside a labelled one.")] = 0.1,
    unlabelled_iterations: Annotated[int, _unlabelled(min=1, help="Rounds of Baum-Welch.")] = 2,
    format: flags.TaggedFormat = None,
    column: flags.Column = None,
    word_column: flags.WordColumn = None,
    input_columns: flags.InputColumns = None,
    encoding: flags.Encoding = None,
) -> None:
    """Train a tagger or a chunker on CoNLL-U, CoNLL columns, word/TAG, JSON Lines or Penn brackets."""
    from torchhmm.text.corpus import CorpusFile, shared_records
    from torchhmm.text.tag_maps import resolve_tag_map

    given = {
        "order": order,
        "smoothing": smoothing,
        "unknown": unknown,
        "alpha": alpha,
        "word_states": word_states,
        "case_states": case_states,
        "prune": prune,
        "epochs": epochs,
        "patience": patience,
        "learning_rate": learning_rate,
        "dropout": dropout,
        "batch_words": batch_words,
        "margin": margin,
        "word_size": word_size,
        "character_size": character_size,
        "hidden_size": hidden_size,
        "layers": layers,
    }
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    resolve_options(kind, preset, changes)
    if unlabelled and (kind != "hmm" or input_columns):
        raise InputError("only kind hmm, without input columns, can learn from unlabelled text; leave out --unlabelled")
    if kind == "hmm" and (dev or checkpoint):
        raise InputError("an HMM is counted in one pass, with no use for --dev or --checkpoint; choose another --kind")
    mapping = resolve_tag_map(tag_map, encoding)
    paths, dev_paths, text_paths = find_files(data), find_files(dev or []), find_files(unlabelled or [])
    check_destination(output, [*paths, *dev_paths, *text_paths, *filter(None, [tag_map, vectors])])
    if checkpoint is not None and (
        checkpoint == STANDARD_STREAM or os.path.realpath(checkpoint) == os.path.realpath(output)
    ):
        raise InputError(f"{checkpoint}: the checkpoint needs a file of its own; choose another name")
    if torchrun.process_count() > 1 and any(map(is_stream, paths + text_paths)):
        raise InputError(PIPE_AMONG_RANKS)
    own_checkpoint = (
        f"{output}.checkpoint" if kind.startswith("bilstm") and not is_stream(output) and not checkpoint else None
    )

    def opened(path: str) -> CorpusFile:
        columns: dict[str, Any] = {"column": column, "word_column": word_column, "input_columns": input_columns or []}
        return CorpusFile(path, needs_tags=True, format=format, encoding=encoding, **columns)

    first = opened(paths[0])
    held_out = [sentence for path in dev_paths for sentence in opened(path).tagged_sentences()] if dev else None
    models.check_device(device)

    from torchhmm.tagging.tagger import Tagger

    started, ranks = time.perf_counter(), torchrun.ranks()
    with terminal.progress("Training", kind == "hmm" and ranks.size == 1) as advance:

        def sentences() -> Iterator[list[tuple[str, ...]]]:
            is_empty = True
            for record in shared_records(chain([first], map(opened, paths[1:])), ranks.rank, ranks.size):
                if record.words:
                    is_empty = False
                    advance(len(record.words))
                    yield record.rows()
            if is_empty and ranks.size == 1:
                raise InputError(f"{', '.join(data)}: there are no tagged words to train on; check the path")

        source = column or ("upos" if first.format == "conllu" else None)
        trained = Tagger.fit(
            sentences(),
            kind=kind,
            preset=preset,
            scheme=scheme,
            tag_map=mapping,
            drop_contacts=drop_contacts,
            column=source,
            input_columns=input_columns or [],
            credit=credit,
            dev=held_out,
            seed=seed,
            device=device,
            vectors=vectors,
            encoding=encoding,
            checkpoint=checkpoint or own_checkpoint,
            on_epoch=lambda epoch: terminal.say(str(epoch)),
            distributed=ranks.size > 1,
            **changes,
        )
        if text_paths:
            files = (
                CorpusFile(path, needs_tags=False, format=unlabelled_format, encoding=encoding) for path in text_paths
            )
            text = (words for record in shared_records(files, ranks.rank, ranks.size) for words in record.sentences())
            trained = trained.adapt(
                text, iterations=unlabelled_iterations, weight=unlabelled_weight, distributed=ranks.size > 1
            )
    if ranks.rank > 0:
        return
    trained.save(output)
    if own_checkpoint is not None:
        with suppress(FileNotFoundError):
            os.unlink(own_checkpoint)
    description = trained.info()
    training, tags = description["training"], f"{trained.scheme} chunk tags" if trained.scheme else "tags"
    if len(trained.tags) > description["vocabulary"]:
        terminal.warn("there are more tags than words; check --column and --word-column")
    terminal.say(
        f"Trained on {training['tokens']:,} words in {training['sentences']:,} sentences ({first.format}), "
        f"with {len(trained.tags)} {tags}, in {time.perf_counter() - started:.1f} s. Saved {output}",
    )
