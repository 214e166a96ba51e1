"""`torchhmm eval`"""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from torchhmm.cli import common
from torchhmm.storage.errors import InputError
from torchhmm.storage.text import find_files

if TYPE_CHECKING:
    from torchhmm.tagging.metrics import Evaluation

_CONFUSIONS_SHOWN = 10


def run(
    model: common.Model,
    gold: Annotated[list[str], typer.Argument(metavar="GOLD", help="Tagged files or folders.")],
    as_json: common.Json = False,
    plot: Annotated[str | None, typer.Option(help="Draw the confusion matrix to this .png, .svg or .pdf file.")] = None,
    format: common.TaggedFormat = None,
    column: common.Column = None,
    word_column: common.WordColumn = None,
    encoding: common.Encoding = None,
    backend: common.Backend = "auto",
    device: common.Device = "cpu",
    beam: common.Beam = None,
    prune: common.Prune = None,
) -> None:
    """Score a model against gold tags. All rates are in percent."""
    from torchhmm.tagging.confusion_plot import check_picture_path
    from torchhmm.tagging.corpus import CorpusFile
    from torchhmm.tagging.formats import conllu

    paths = find_files(gold)
    if plot is not None:
        check_picture_path(plot)
    tagger = common.load_tagger(model, device, backend)
    usual = tagger.info()["training"]["column"] or conllu.column_for(tagger.tags, None)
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
            encoding=encoding,
        ).tagged_sentences()
    ]
    if not sentences:
        raise InputError(f"{', '.join(gold)}: there are no tagged words to score; check the path")
    backend = common.backend_for(backend, sum(map(len, sentences)), prune)
    evaluation = tagger.evaluate(sentences, prune=prune, beam=beam, backend=backend)
    if as_json:
        common.print_json(evaluation.to_dict())
    else:
        _print_report(evaluation)
    shared = sum(evaluation.per_tag[tag].support for tag in tagger.tags if tag in evaluation.per_tag)
    if shared < evaluation.tokens / 2:
        print("torchhmm: warning: most gold tags are not in the model's tag set; check --column", file=sys.stderr)
    if plot is not None:
        evaluation.plot(plot)


def _print_report(evaluation: "Evaluation") -> None:
    def rates(*values: float | None) -> list[str]:
        return ["-" if value is None else f"{value:.2f}" for value in values]

    accuracies = [
        ["all", *rates(evaluation.accuracy), f"{evaluation.tokens:,}"],
        ["known", *rates(evaluation.known_accuracy), f"{evaluation.tokens - evaluation.unknown_tokens:,}"],
        ["unknown", *rates(evaluation.unknown_accuracy), f"{evaluation.unknown_tokens:,}"],
    ]
    tags = [
        [tag, *rates(score.precision, score.recall, score.f1), f"{score.support:,}"]
        for tag, score in evaluation.per_tag.items()
    ]
    tags.append(["macro average", *rates(evaluation.macro_precision, evaluation.macro_recall, evaluation.macro_f1), ""])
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
