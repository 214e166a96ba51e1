"""`torchhmm info`"""

from collections.abc import Iterator
from typing import Any

from torchhmm.cli.common import flags, terminal


def run(model: flags.Model, as_json: flags.Json = False) -> None:
    """Show what a model is and how it was trained."""
    from torchhmm.loading import load

    description = load(model).info()
    if as_json:
        terminal.print_json(description)
    else:
        terminal.console().print(terminal.table(["", ""], list(_rows(description)), text_columns=2))


def _rows(description: dict[str, Any]) -> Iterator[list[str]]:
    for key, value in description.items():
        if key in ("options", "training"):
            yield from _rows(value)
        elif key == "unlabelled":
            yield from ([f"{key} {name}", text] for name, text in _rows(value))
        elif isinstance(value, list):
            yield [key, f"{len(value)}: {' '.join(value)}"]
        elif isinstance(value, dict):
            yield [key, " ".join(f"{fine}>{coarse}" for fine, coarse in value.items()) or "none"]
        else:
            yield [key, "none" if value is None else f"{value:,}" if type(value) is int else str(value)]
