"""`torchhmm info`: describes a saved model."""

from collections.abc import Iterator, Mapping

from torchhmm.cli.common import flags, terminal


def run(model: flags.Model, as_json: flags.Json = False) -> None:
    """Show what a model is and how it was trained."""
    from torchhmm.loading import load

    description = load(model).info()
    if as_json:
        terminal.print_json(description)
    else:
        terminal.print_table(["", ""], list(_rows(description)), text_columns=2)


def _rows(description: Mapping[str, object]) -> Iterator[list[str]]:
    """A name and a text for each fact, including the facts inside the description's sections."""
    for name, fact in description.items():
        if isinstance(fact, dict) and name in ("options", "training"):
            yield from _rows(fact)
        elif isinstance(fact, dict) and name == "unlabelled":
            for inner_name, text in _rows(fact):
                yield [f"{name} {inner_name}", text]
        else:
            yield [name, _as_text(fact)]


def _as_text(fact: object) -> str:
    if fact is None:
        return "none"
    if isinstance(fact, list):
        return f"{len(fact)}: {' '.join(fact)}"
    if isinstance(fact, dict):  # a tag map
        return " ".join(f"{fine}>{coarse}" for fine, coarse in fact.items()) or "none"
    if type(fact) is int:
        return f"{fact:,}"
    return str(fact)
