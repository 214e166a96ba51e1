"""The tables that `torchhmm eval` prints."""

from collections.abc import Callable
from typing import Any

from torchhmm.cli.common import terminal
from torchhmm.tagging.metrics import ChunkEvaluation, Evaluation, TagScore

_CONFUSIONS_SHOWN = 10


def _print_span_report(name: str, whole: TagScore, by_label: dict[str, TagScore], others: list[list[str]]) -> None:
    console, rows = terminal.console(), _score_rows({"all": whole}) + _score_rows(by_label)
    console.print(terminal.table([name, "precision", "recall", "F1", "count"], rows))
    console.print()
    console.print(terminal.table(["", ""], others))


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


def _print_tag_report(evaluation: Evaluation) -> None:
    if isinstance(evaluation, ChunkEvaluation):
        _print_chunk_report(evaluation)
        return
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
    console = terminal.console()
    console.print(terminal.table(["words", "accuracy", "count"], accuracies))
    console.print()
    console.print(terminal.table(["tag", "precision", "recall", "F1", "count"], tags))
    if confusions:
        console.print()
        console.print(terminal.table(["gold tag", "mistaken for", "count"], confusions, text_columns=2))


def _print_parse_report(evaluation: Any) -> None:
    others = [
        ["F1, up to 40 words", *_rates(evaluation.f1_up_to_40)],
        ["exact match", *_rates(evaluation.exact_match)],
        ["accuracy of the tags", *_rates(evaluation.tag_accuracy)],
        ["sentences", f"{evaluation.sentences:,}"],
        ["with no parse", f"{evaluation.failed:,}"],
    ]
    whole = TagScore(evaluation.precision, evaluation.recall, evaluation.f1, evaluation.brackets)
    _print_span_report("brackets", whole, evaluation.per_label, others)


def _print_mark_report(evaluation: Any) -> None:
    rows = [
        ["all", *_rates(evaluation.der, evaluation.wer), f"{evaluation.words:,}"],
        ["without word endings", *_rates(evaluation.der_without_endings, evaluation.wer_without_endings), ""],
        *([f"by {name}", *_rates(own.der, own.wer), f"{own.words:,}"] for name, own in evaluation.by_source.items()),
    ]
    right = [
        ["letters right", *_rates(evaluation.letter_accuracy)],
        ["of those with a mark", *_rates(evaluation.marked_accuracy)],
    ]
    console = terminal.console()
    console.print(terminal.table(["", "DER", "WER", "words"], rows))
    console.print()
    console.print(terminal.table(["", ""], right))


def _print_speech_report(evaluation: Any) -> None:
    rows = [
        ["mel-cepstral distortion, dB", *_rates(evaluation.mcd)],
        ["formant sharpness, dB", *_rates(evaluation.sharpness)],
        ["the same of the recordings", *_rates(evaluation.natural_sharpness)],
        ["F0 error, Hz", *_rates(evaluation.f0_rmse)],
        ["voicing error, %", *_rates(evaluation.voicing_error)],
        ["utterances", f"{evaluation.utterances:,}"],
    ]
    terminal.console().print(terminal.table(["", ""], rows))


BY_KIND: dict[str, Callable[[Any], None]] = {
    "tagger": _print_tag_report,
    "parser": _print_parse_report,
    "diacritizer": _print_mark_report,
    "voice": _print_speech_report,
}
