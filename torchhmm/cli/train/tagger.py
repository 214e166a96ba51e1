"""`torchhmm train tagger`"""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, cast
from warnings import catch_warnings, simplefilter

import typer
from typer.models import OptionInfo

from torchhmm.cli.common import flags, models, terminal, torchrun
from torchhmm.cli.train import updating
from torchhmm.cli.train.sentences import held_out_sentences, tagged_share, unlabelled_share
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, find_files
from torchhmm.storage.writing import check_destination, is_stream
from torchhmm.streaming.work import PIPE_AMONG_RANKS
from torchhmm.tagging.options import (
    NEURAL_KINDS,
    PRESETS,
    SMOOTHINGS,
    UNKNOWN_WORD_MODELS,
    CrfOptions,
    LstmOptions,
    TaggerOptions,
    TransformerOptions,
    resolve_options,
)

if TYPE_CHECKING:
    from torchhmm.tagging.tagger import Tagger


class _Paths(NamedTuple):
    """The files that the command reads sentences from, with folders spelt out."""

    training: list[str]
    dev: list[str]
    unlabelled: list[str]


def _hmm(*names: str, help: str) -> OptionInfo:
    return typer.Option(*names, help=help, rich_help_panel="Changes to an HMM's preset")


def _learning(help: str, *, defaults_of: str | None = None) -> OptionInfo:
    """A flag of the kinds that are trained in epochs. Its help ends with each kind's default for `defaults_of`."""
    if defaults_of is not None:
        kinds = {"crf": CrfOptions(), "bilstm": LstmOptions(), "transformer": TransformerOptions()}
        defaults = [
            f"{kind} {getattr(options, defaults_of)}"
            for kind, options in kinds.items()
            if hasattr(options, defaults_of)
        ]
        help = f"{help} (Default: {', '.join(defaults)})"
    return typer.Option(help=help, rich_help_panel="CRF, BiLSTM and transformer")


def _unlabelled(*, help: str, min: float | None = None) -> OptionInfo:
    return typer.Option(help=help, min=min, rich_help_panel="Unlabelled text")


def run(
    context: typer.Context,
    data: Annotated[list[str], typer.Argument(metavar="DATA", help="Tagged files or folders.")],
    output: flags.ModelOutput,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="MODEL", help="Go on training this tagger: a file, or a name such as en-upos."),
    ] = None,
    weight: Annotated[
        float | None, typer.Option(help="With --from an HMM, how many times each new sentence counts. (Default: 1)")
    ] = None,
    kind: Annotated[
        Literal["hmm", "crf", "bilstm", "bilstm-crf", "transformer"], typer.Option(help="The kind of model.")
    ] = "hmm",
    scheme: Annotated[
        Literal["auto", "BIO", "BIOES", "BILOU", "BMES", "none"],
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
    order: Annotated[int | None, _hmm(help="Tags of context: 0, 1 (bigram) or 2 (trigram).")] = None,
    smoothing: Annotated[str | None, _hmm(help=f"One of {', '.join(SMOOTHINGS)}.")] = None,
    unknown: Annotated[str | None, _hmm(help=f"For unknown words: {', '.join(UNKNOWN_WORD_MODELS)}.")] = None,
    alpha: Annotated[float | None, _hmm(help="The count that add-alpha adds.")] = None,
    word_states: Annotated[int | None, _hmm(help="How many of the commonest words get states of their own.")] = None,
    case_states: Annotated[
        bool | None, _hmm("--case-states/--no-case-states", help="Separate states for capitalised words.")
    ] = None,
    prune: Annotated[bool | None, _hmm("--prune/--no-prune", help="Whether tagging prunes unlikely tags.")] = None,
    dev: Annotated[list[str] | None, _learning("A file or folder on which to stop early. May be repeated.")] = None,
    epochs: Annotated[int | None, _learning("The most passes over the data.", defaults_of="epochs")] = None,
    patience: Annotated[
        int | None, _learning("Stop after this many epochs with no gain on dev.", defaults_of="patience")
    ] = None,
    learning_rate: Annotated[float | None, _learning("For AdaGrad (crf) or Adam.", defaults_of="learning_rate")] = None,
    dropout: Annotated[
        float | None, _learning("The share of features or units hidden in training.", defaults_of="dropout")
    ] = None,
    batch_words: Annotated[int | None, _learning("Words in each step.", defaults_of="batch_words")] = None,
    margin: Annotated[
        float | None, _learning("By how much the right tag should win; 0 is plain likelihood.", defaults_of="margin")
    ] = None,
    gazetteer: Annotated[
        list[str] | None, _learning("For a crf: a file with a phrase on each line, such as names. May be repeated.")
    ] = None,
    word_size: Annotated[
        int | None, _learning("The width of the learnt word embeddings.", defaults_of="word_size")
    ] = None,
    character_size: Annotated[int | None, _learning("Filters over characters.", defaults_of="character_size")] = None,
    hidden_size: Annotated[int | None, _learning("LSTM units in each direction.", defaults_of="hidden_size")] = None,
    layers: Annotated[int | None, _learning("LSTM layers.", defaults_of="layers")] = None,
    vectors: Annotated[str | None, _learning("Pretrained GloVe or word2vec vectors, as text.")] = None,
    encoder: Annotated[str | None, _learning("For a transformer: a Hugging Face model's name or folder.")] = None,
    crf: Annotated[bool | None, _learning("Whether a transformer gets a CRF on top. By default not.")] = None,
    checkpoint: Annotated[
        str | None, _learning("Saved after each epoch, and resumed from. A neural tagger's is MODEL.checkpoint.")
    ] = None,
    seed: Annotated[int, _learning("The same seed gives the same model.")] = 0,
    device: Annotated[str, _learning("Where to train, such as cpu or cuda.")] = "cpu",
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
    labels: flags.Labels = None,
    allow_untagged: flags.AllowUntagged = False,
    encoding: flags.Encoding = None,
) -> None:
    """Train a tagger or a chunker on CoNLL-U, CoNLL columns, word/TAG, JSON Lines or Penn brackets."""
    from torchhmm.text.corpus import CorpusFile
    from torchhmm.text.tag_maps import resolve_labels, resolve_tag_map

    changes = _changed_options(context)
    earlier = None if start is None else updating.load_earlier(start, context, changes, weight, device)
    if earlier is not None:
        kind = earlier.info()["method"]
        input_columns = models.input_columns_for(earlier, input_columns, None)
    elif weight is not None:
        raise InputError("--weight says how much new sentences count beside a model's; name the model with --from")
    else:
        resolve_options(kind, preset, changes)
    if unlabelled and (kind != "hmm" or input_columns):
        raise InputError("only kind hmm, without input columns, can learn from unlabelled text; leave out --unlabelled")
    if kind == "hmm" and (dev or checkpoint):
        raise InputError("an HMM is counted in one pass, with no use for --dev or --checkpoint; choose another --kind")
    label_names = resolve_labels(labels, encoding)
    mapping = resolve_tag_map(tag_map, encoding)
    # The model keeps the names in its tag map, so that `eval` needs no --labels.
    mapping |= {str(number): mapping.get(name, name) for number, name in enumerate(label_names)}
    paths = _Paths(training=find_files(data), dev=find_files(dev or []), unlabelled=find_files(unlabelled or []))
    further_files = find_files(filter(None, [vectors, *(gazetteer or [])]))
    _check_files(paths, output, checkpoint, other_inputs=filter(None, [tag_map, labels, start, *further_files]))
    temporary_checkpoint = None if checkpoint else _temporary_checkpoint(kind, output)

    open_tagged = partial(
        CorpusFile,
        needs_tags=True,
        format=format,
        column=column,
        usual_column=None if earlier is None else updating.usual_column(earlier),
        word_column=word_column,
        input_columns=input_columns or [],
        encoding=encoding,
        allows_untagged=allow_untagged,
        labels=label_names,
    )
    open_unlabelled = partial(CorpusFile, needs_tags=False, format=unlabelled_format, encoding=encoding)
    first_file = open_tagged(paths.training[0])
    training_files = chain([first_file], map(open_tagged, paths.training[1:]))
    held_out = held_out_sentences(map(open_tagged, paths.dev)) if dev else None
    if not column:
        column = "upos" if first_file.format == "conllu" else None
    models.check_device(device)

    from torchhmm.tagging.tagger import Tagger
    from torchhmm.tagging.training_set import StrayTagWarning
    from torchhmm.tagging.untagged import with_guessed_tags

    learn: Callable[..., Tagger]
    if earlier is None:
        learn = partial(
            Tagger.fit,
            kind=kind,
            preset=preset,
            scheme=scheme,
            tag_map=mapping,
            drop_contacts=drop_contacts,
            column=column,
            input_columns=input_columns or [],
            device=device,
            vectors=vectors,
            gazetteers=gazetteer or None,
            encoding=encoding,
        )
    else:
        learn = partial(earlier.update, weight=weight)

    started = time.perf_counter()
    ranks = torchrun.ranks()
    with terminal.progress("Training", kind == "hmm" and ranks.size == 1) as advance, catch_warnings():
        # The command says the same, and can name the line.
        simplefilter("ignore", StrayTagWarning)
        detects_scheme = scheme == "auto" and earlier is None
        sentences = tagged_share(training_files, ranks, advance, ", ".join(data), mapping, detects_scheme)
        if allow_untagged:
            sentences = with_guessed_tags(sentences, mapping, distributed=ranks.size > 1)
        tagger = learn(
            sentences,
            credit=credit,
            dev=held_out,
            seed=seed,
            checkpoint=checkpoint or temporary_checkpoint,
            on_epoch=lambda epoch: terminal.say(str(epoch)),
            distributed=ranks.size > 1,
            **changes,
        )
        if paths.unlabelled:
            text = unlabelled_share(map(open_unlabelled, paths.unlabelled), ranks)
            tagger = tagger.adapt(
                text, iterations=unlabelled_iterations, weight=unlabelled_weight, distributed=ranks.size > 1
            )
    if ranks.rank == 0:
        _save(tagger, output, temporary_checkpoint)
        report = _report if earlier is None else updating.report
        report(tagger, output, seconds=time.perf_counter() - started)


def _changed_options(context: typer.Context) -> TaggerOptions:
    """The model's options that the user gave. Each is the argument of `run` that has its name."""
    settings = {name: context.params[name] for name in TaggerOptions.__annotations__}
    return cast(TaggerOptions, flags.given_only(**settings))


def _check_files(paths: _Paths, output: str, checkpoint: str | None, other_inputs: Iterable[str]) -> None:
    """Refuses, before any work is done, files that would overwrite each other or that the ranks could not share."""
    check_destination(output, [*paths.training, *paths.dev, *paths.unlabelled, *other_inputs])
    if checkpoint is not None:
        is_the_output = os.path.realpath(checkpoint) == os.path.realpath(output)
        if is_the_output or checkpoint == STANDARD_STREAM:
            raise InputError(f"{checkpoint}: the checkpoint needs a file of its own; choose another name")
    if torchrun.process_count() > 1 and any(map(is_stream, paths.training + paths.unlabelled)):
        raise InputError(PIPE_AMONG_RANKS)


def _temporary_checkpoint(kind: str, output: str) -> str | None:
    """A neural tagger trains for so long that it gets a checkpoint unasked, which lasts until the model is saved."""
    return f"{output}.checkpoint" if kind in NEURAL_KINDS and not is_stream(output) else None


def _save(tagger: "Tagger", output: str, temporary_checkpoint: str | None) -> None:
    tagger.save(output)
    if temporary_checkpoint is not None:
        with suppress(FileNotFoundError):
            os.unlink(temporary_checkpoint)


def _report(tagger: "Tagger", output: str, seconds: float) -> None:
    description = tagger.info()
    if len(tagger.tags) > description["vocabulary"]:
        terminal.warn("there are more tags than words; check --column and --word-column")
    training = description["training"]
    tags = f"{tagger.scheme} chunk tags" if tagger.scheme else "plain tags"
    terminal.say(
        f"Trained on {training['tokens']:,} words in {terminal.counted(training['sentences'], 'sentence')}, "
        f"with {len(tagger.tags)} {tags}, in {seconds:.1f} s. Saved {output}",
    )
