"""`torchhmm eval`"""

from typing import Annotated, Any

import typer

from torchhmm.cli import common
from torchhmm.parsing.options import MAX_LENGTH, MEMORY_MB
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import find_files
from torchhmm.tagging.metrics import ChunkEvaluation, Evaluation, TagScore

_CONFUSIONS_SHOWN = 10


def run(
    model: common.Model,
    gold: Annotated[
        list[str],
        typer.Argument(
            metavar="GOLD", help="Tagged text, trees or marked text; for a voice, its sound and then its labels."
        ),
    ],
    as_json: common.Json = False,
    plot: Annotated[str | None, typer.Option(help="Draw the confusion matrix to this .png, .svg or .pdf file.")] = None,
    pos_model: common.PosModel = None,
    format: common.TaggedFormat = None,
    column: common.Column = None,
    word_column: common.WordColumn = None,
    input_columns: common.InputColumns = None,
    encoding: common.Encoding = None,
    backend: common.Backend = "auto",
    device: common.Device = "cpu",
    beam: common.Beam = None,
    prune: common.Prune = None,
    max_length: common.MaxLength = MAX_LENGTH,
    memory: common.Memory = MEMORY_MB,
    case: common.Case = None,
    given: common.Given = None,
    global_variance: common.GlobalVariance = False,
) -> None:
    """Score a model against gold tags, chunks, trees, marks or recordings. Rates are in percent."""
    from torchhmm.tagging.confusion_plot import check_picture_path
    from torchhmm.tagging.corpus import CorpusFile
    from torchhmm.tagging.formats import conllu

    paths = find_files(gold)
    if plot is not None:
        check_picture_path(plot)
    tagger = common.load_model(model, None, device, backend)
    kind, speaking = tagger.info()["kind"], common.speech_options(case, given, global_variance)
    for_taggers = (
        plot,
        pos_model,
        column,
        word_column,
        input_columns,
        beam,
        prune,
        None if format == "penn" else format,
    )
    if kind != "tagger" and any(own is not None for own in for_taggers):
        raise InputError(f"{model}: this is a {kind}; leave out the options for taggers")
    if kind != "voice" and speaking:
        raise InputError(f"{model}: this is a {kind}; leave out the options for voices")
    if kind == "parser":
        _evaluate_parser(tagger, paths, encoding, as_json, max_length=max_length, memory=memory, backend=backend)
        return
    if kind == "diacritizer":
        _evaluate_diacritizer(tagger, paths, encoding, as_json, backend)
        return
    if kind == "voice":
        _evaluate_voice(tagger, gold, as_json, encoding=encoding, **speaking)
        return
    usual = tagger.info()["training"]["column"] or conllu.column_for(tagger.tags, None, tagger.scheme)
    inputs = common.input_columns_for(tagger, input_columns, pos_model)
    pos_tagger = common.load_pos_tagger(tagger, pos_model, device, backend)
    from torchhmm.tagging.file_tagging import backend_for

    sentences = [
        sentence
        for path in paths
        for sentence in CorpusFile(
            path,
            needs_tags=True,
            format=format,
            column=column,
            usual_column=usual,
            word_column=word_column,
            input_columns=inputs,
            encoding=encoding,
        ).tagged_sentences()
    ]
    if not sentences:
        raise InputError(f"{', '.join(gold)}: there are no tagged words to score; check the path")
    backend = backend_for(backend, sum(map(len, sentences)), prune)
    evaluation = tagger.evaluate(sentences, pos_tagger=pos_tagger, prune=prune, beam=beam, backend=backend)
    if as_json:
        common.print_json(evaluation.to_dict())
    elif isinstance(evaluation, ChunkEvaluation):
        _print_chunk_report(evaluation)
    else:
        _print_report(evaluation)
    shared = sum(evaluation.per_tag[tag].support for tag in tagger.tags if tag in evaluation.per_tag)
    if shared < evaluation.tokens / 2:
        common.warn("most gold tags are not in the model's tag set; check --column")
    if plot is not None:
        evaluation.plot(plot)


def _evaluate_parser(parser: Any, paths: list[str], encoding: str | None, as_json: bool, **limits: Any) -> None:
    from torchhmm.parsing.treebank import read_trees

    trees = read_trees(paths, encoding=encoding)
    if not trees:
        raise InputError(f"{', '.join(paths)}: there are no trees to score; check the path")
    evaluation = parser.evaluate(trees, **limits)
    if as_json:
        common.print_json(evaluation.to_dict())
        return
    others = [
        ["F1, up to 40 words", *_rates(evaluation.f1_up_to_40)],
        ["exact match", *_rates(evaluation.exact_match)],
        ["accuracy of the tags", *_rates(evaluation.tag_accuracy)],
        ["sentences", f"{evaluation.sentences:,}"],
        ["with no parse", f"{evaluation.failed:,}"],
    ]
    whole = TagScore(evaluation.precision, evaluation.recall, evaluation.f1, evaluation.brackets)
    _print_span_report("brackets", whole, evaluation.per_label, others)


def _evaluate_diacritizer(
    diacritizer: Any, paths: list[str], encoding: str | None, as_json: bool, backend: str
) -> None:
    from torchhmm.diacritics.files import marked_text, read_marked

    lines = list(map(marked_text, read_marked(paths, encoding)))
    try:
        evaluation = diacritizer.evaluate(lines, backend=backend)
    except InputError as error:
        raise InputError(f"{', '.join(paths)}: {error}") from None
    if as_json:
        common.print_json(evaluation.to_dict())
        return
    rows = [
        ["all", *_rates(evaluation.der, evaluation.wer), f"{evaluation.words:,}"],
        ["without word endings", *_rates(evaluation.der_without_endings, evaluation.wer_without_endings), ""],
        *([f"by {name}", *_rates(own.der, own.wer), f"{own.words:,}"] for name, own in evaluation.by_source.items()),
    ]
    right = [
        ["letters right", *_rates(evaluation.letter_accuracy)],
        ["of those with a mark", *_rates(evaluation.marked_accuracy)],
    ]
    console = common.console()
    console.print(common.table(["", "DER", "WER", "words"], rows))
    console.print()
    console.print(common.table(["", ""], right))


def _evaluate_voice(voice: Any, gold: list[str], as_json: bool, **options: Any) -> None:
    evaluation = voice.evaluate(gold[0], gold[1:] or gold, **options)
    if as_json:
        common.print_json(evaluation.to_dict())
        return
    rows = [
        ["mel-cepstral distortion, dB", *_rates(evaluation.mcd)],
        ["formant sharpness, dB", *_rates(evaluation.sharpness)],
        ["the same of the recordings", *_rates(evaluation.natural_sharpness)],
        ["F0 error, Hz", *_rates(evaluation.f0_rmse)],
        ["voicing error, %", *_rates(evaluation.voicing_error)],
        ["utterances", f"{evaluation.utterances:,}"],
    ]
    common.console().print(common.table(["", ""], rows))


def _print_span_report(name: str, whole: TagScore, by_label: dict[str, TagScore], others: list[list[str]]) -> None:
    console, rows = common.console(), _score_rows({"all": whole}) + _score_rows(by_label)
    console.print(common.table([name, "precision", "recall", "F1", "count"], rows))
    console.print()
    console.print(common.table(["", ""], others))


def _rates(*values: float | None) -> list[str]:
    return ["-" if value is None else f"{value:.2f}" for value in values]


def _score_rows(scores: dict[str, TagScore]) -> list[list[str]]:
    return [[name, *_rates(own.precision, own.recall, own.f1), f"{own.support:,}"] for name, own in scores.items()]


def _print_chunk_report(evaluation: ChunkEvaluation) -> None:
    whole = TagScore(evaluation.precision, evaluation.recall, evaluation.f1, evaluation.chunks)
    others = [
        ["F1, known words only", *_rates(evaluation.known_f1)],
        ["F1, with an unknown word", *_rates(evaluation.unknown_f1)],
        ["macro F1 over types", *_rates(evaluation.type_macro_f1)],
        ["accuracy of the tags", *_rates(evaluation.accuracy)],
    ]
    _print_span_report("chunks", whole, evaluation.per_type, others)


def _print_report(evaluation: Evaluation) -> None:
    accuracies = [
        ["all", *_rates(evaluation.accuracy), f"{evaluation.tokens:,}"],
        ["known", *_rates(evaluation.known_accuracy), f"{evaluation.tokens - evaluation.unknown_tokens:,}"],
        ["unknown", *_rates(evaluation.unknown_accuracy), f"{evaluation.unknown_tokens:,}"],
    ]
    tags = _score_rows(evaluation.per_tag)
    tags.append(
        ["macro average", *_rates(evaluation.macro_precision, evaluation.macro_recall, evaluation.macro_f1), ""]
    )
    confusions = [
        [mistake.gold, mistake.predicted, f"{mistake.count:,}"] for mistake in evaluation.confusions[:_CONFUSIONS_SHOWN]
    ]
    console = common.console()
    console.print(common.table(["words", "accuracy", "count"], accuracies))
    console.print()
    console.print(common.table(["tag", "precision", "recall", "F1", "count"], tags))
    if confusions:
        console.print()
        console.print(common.table(["gold tag", "mistaken for", "count"], confusions, text_columns=2))
