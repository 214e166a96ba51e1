"""The tables that `torchhmm eval` prints for each kind of model."""

from typing import TYPE_CHECKING

from torchhmm.cli.common.terminal import Rows, print_table
from torchhmm.learning.f_scores import TagScore
from torchhmm.tagging.metrics import ChunkEvaluation, Evaluation

if TYPE_CHECKING:
    from torchhmm.diacritics.metrics import DiacriticEvaluation
    from torchhmm.parsing.metrics import ParseEvaluation
    from torchhmm.speech.metrics import SpeechEvaluation

_CONFUSIONS_SHOWN = 10
_SCORE_HEADINGS = ["precision", "recall", "F1", "count"]
_NO_HEADINGS = ["", ""]


def print_tag_report(evaluation: Evaluation) -> None:
    if isinstance(evaluation, ChunkEvaluation):
        _print_chunk_report(evaluation)
        return
    known_tokens = evaluation.tokens - evaluation.unknown_tokens
    accuracies = [
        ["all", _figure(evaluation.accuracy), f"{evaluation.tokens:,}"],
        ["known", _figure(evaluation.known_accuracy), f"{known_tokens:,}"],
        ["unknown", _figure(evaluation.unknown_accuracy), f"{evaluation.unknown_tokens:,}"],
    ]
    has_vocabulary = evaluation.known_accuracy is not None or evaluation.unknown_accuracy is not None
    print_table(["words", "accuracy", "count"], accuracies if has_vocabulary else accuracies[:1])

    tag_rows = [_score_row(tag, score) for tag, score in evaluation.per_tag.items()]
    averages = [_figure(evaluation.macro_precision), _figure(evaluation.macro_recall), _figure(evaluation.macro_f1)]
    print()
    print_table(["tag", *_SCORE_HEADINGS], [*tag_rows, ["macro average", *averages, ""]])

    commonest_mistakes = evaluation.confusions[:_CONFUSIONS_SHOWN]
    if commonest_mistakes:
        mistake_rows = [[mistake.gold, mistake.predicted, f"{mistake.count:,}"] for mistake in commonest_mistakes]
        print()
        print_table(["gold tag", "mistaken for", "count"], mistake_rows, text_columns=2)


def print_parse_report(evaluation: "ParseEvaluation") -> None:
    overall = TagScore(
        precision=evaluation.precision, recall=evaluation.recall, f1=evaluation.f1, support=evaluation.brackets
    )
    summary = [
        ["F1, up to 40 words", _figure(evaluation.f1_up_to_40)],
        ["exact match", _figure(evaluation.exact_match)],
        ["accuracy of the tags", _figure(evaluation.tag_accuracy)],
        ["sentences", f"{evaluation.sentences:,}"],
        ["with no parse", f"{evaluation.failed:,}"],
    ]
    _print_span_report("brackets", overall, evaluation.per_label, summary)


def print_mark_report(evaluation: "DiacriticEvaluation") -> None:
    error_rates = [
        ["all", _figure(evaluation.der), _figure(evaluation.wer), f"{evaluation.words:,}"],
        ["without word endings", _figure(evaluation.der_without_endings), _figure(evaluation.wer_without_endings), ""],
    ]
    for source, score in evaluation.by_source.items():
        error_rates.append([f"by {source}", _figure(score.der), _figure(score.wer), f"{score.words:,}"])
    accuracies = [
        ["letters right", _figure(evaluation.letter_accuracy)],
        ["of those with a mark", _figure(evaluation.marked_accuracy)],
    ]
    print_table(["", "DER", "WER", "words"], error_rates)
    print()
    print_table(_NO_HEADINGS, accuracies)


def print_speech_report(evaluation: "SpeechEvaluation") -> None:
    rows = [
        ["mel-cepstral distortion, dB", _figure(evaluation.mcd)],
        ["formant sharpness, dB", _figure(evaluation.sharpness)],
        ["the same of the recordings", _figure(evaluation.natural_sharpness)],
        ["F0 error, Hz", _figure(evaluation.f0_rmse)],
        ["voicing error, %", _figure(evaluation.voicing_error)],
        ["utterances", f"{evaluation.utterances:,}"],
    ]
    print_table(_NO_HEADINGS, rows)


def _print_chunk_report(evaluation: ChunkEvaluation) -> None:
    overall = TagScore(
        precision=evaluation.precision, recall=evaluation.recall, f1=evaluation.f1, support=evaluation.chunks
    )
    summary = [
        ["F1, known words only", _figure(evaluation.known_f1)],
        ["F1, with an unknown word", _figure(evaluation.unknown_f1)],
        ["macro F1 over types", _figure(evaluation.type_macro_f1)],
        ["accuracy of the tags", _figure(evaluation.accuracy)],
    ]
    has_vocabulary = evaluation.known_accuracy is not None or evaluation.unknown_accuracy is not None
    _print_span_report("chunks", overall, evaluation.per_type, summary if has_vocabulary else summary[2:])


def _print_span_report(heading: str, overall: TagScore, by_label: dict[str, TagScore], summary: Rows) -> None:
    """Chunks and brackets are both labelled spans, and are reported alike."""
    label_rows = [_score_row(label, score) for label, score in by_label.items()]
    print_table([heading, *_SCORE_HEADINGS], [_score_row("all", overall), *label_rows])
    print()
    print_table(_NO_HEADINGS, summary)


def _score_row(name: str, score: TagScore) -> list[str]:
    return [name, _figure(score.precision), _figure(score.recall), _figure(score.f1), f"{score.support:,}"]


def _figure(number: float | None) -> str:
    return "-" if number is None else f"{number:.2f}"
