"""`torchhmm info`: describes a saved model."""

from collections.abc import Iterator, Mapping
from typing import Annotated

import typer

from torchhmm.cli.common import flags, models, terminal


def run(
    model: flags.Model,
    as_json: flags.Json = False,
    weights: Annotated[
        int | None, typer.Option(min=1, help="List this many of a crf's heaviest features and transitions instead.")
    ] = None,
) -> None:
    """Show what a model is and how it was trained."""
    from torchhmm.loading import load

    if weights is not None:
        _print_weights(model, weights, as_json)
        return
    description = load(model).info()
    if as_json:
        terminal.print_json(description)
    else:
        terminal.print_table(["", ""], list(_rows(description)), text_columns=2)


def _print_weights(model: str, count: int, as_json: bool) -> None:
    from torchhmm.tagging.tagger import Tagger

    heaviest = models.load_model(model, Tagger, "cpu", will_run=False).heaviest_weights(count)
    if as_json:
        terminal.print_json(
            {name: [weight._asdict() for weight in listed] for name, listed in heaviest._asdict().items()}
        )
        return
    for heading, listed in {"feature": heaviest.features, "after": heaviest.transitions}.items():
        rows = [[cause, tag, f"{weight:.2f}"] for cause, tag, weight in listed]
        terminal.print_table([heading, "tag", "weight"], rows, text_columns=2)


def _rows(description: Mapping[str, object]) -> Iterator[list[str]]:
    """A name and a text for each fact, including the facts inside the description's sections."""
    for name, fact in description.items():
        if isinstance(fact, dict) and name in ("options", "training"):
            yield from _rows(fact)
        elif isinstance(fact, dict) and name == "unlabelled":
            for inner_name, text in _rows(fact):
                yield [f"{name} {inner_name}", text]
        elif isinstance(fact, list) and name == "updates":
            for number, update in enumerate(fact, start=1):
                for inner_name, text in _rows(update):
                    yield [f"update {number} {inner_name}", text]
        else:
            yield [name, _as_text(fact)]


def _as_text(fact: object) -> str:
    if fact is None:
        return "none"
    if isinstance(fact, list):
        return f"{len(fact)}: {' '.join(map(str, fact))}" if fact else "none"
    if isinstance(fact, dict):  # a tag map
        return " ".join(f"{fine}>{coarse}" for fine, coarse in fact.items()) or "none"
    if type(fact) is int:
        return f"{fact:,}"
    return str(fact)
