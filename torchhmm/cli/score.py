"""`torchhmm score`: scores any system's file of tags or trees against a gold one."""

from typing import Annotated

import typer

from torchhmm.cli import reports
from torchhmm.cli.common import flags, terminal

Gold = Annotated[str, typer.Argument(metavar="GOLD", help="A file or folder with the right tags or trees.")]
Predicted = Annotated[str, typer.Argument(metavar="PREDICTED", help="The same words with a system's tags or trees.")]
Strict = Annotated[bool, typer.Option("--strict", help="Count only the chunks that are well formed.")]
PredictedColumn = Annotated[
    str | None, typer.Option(help="Where the system's tags are. In CoNLL columns, by default the last.")
]


def run(
    gold: Gold,
    predicted: Predicted,
    as_json: flags.Json = False,
    strict: Strict = False,
    column: flags.Column = None,
    predicted_column: PredictedColumn = None,
    encoding: flags.Encoding = None,
) -> None:
    """Score any system's tags, chunks or trees against gold ones. Rates are in percent."""
    from torchhmm.scoring import TreeEvaluation, score

    scores = score(gold, predicted, strict=strict, column=column, predicted_column=predicted_column, encoding=encoding)
    if as_json:
        terminal.print_json(scores.to_dict())
    elif isinstance(scores, TreeEvaluation):
        reports.print_parse_report(scores)
    else:
        reports.print_tag_report(scores)
    if isinstance(scores, TreeEvaluation):
        return
    if scores.accuracy < 50 and sum(1 for tag in scores.per_tag.values() if tag.f1 > 0) < len(scores.per_tag) / 4:
        terminal.warn("the two files share few tags; check --column and --predicted-column")
