"""What an update may change, and its defaults. See docs/updating.md."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

from torchhmm.learning.options import changed
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.tagging.options import HmmOptions, Options, TaggerOptions, resolve_options

_LEAST_WEIGHT = 1e-6
_MOST_WEIGHT = 1e6


class UpdateOptions(TypedDict, total=False):
    """The options of `TaggerOptions` that leave a model's shape alone, and so may differ in an update."""

    epochs: int
    patience: int
    learning_rate: float
    dropout: float
    batch_words: int


class _Pace(NamedTuple):
    epochs: int
    rate_share: float
    """The learning rate, as a share of that of the first training."""


_PACES = {
    "crf": _Pace(epochs=5, rate_share=0.5),
    "bilstm": _Pace(epochs=5, rate_share=0.1),
    "bilstm-crf": _Pace(epochs=5, rate_share=0.1),
    "transformer": _Pace(epochs=3, rate_share=0.25),
}


def update_options(kind: str, first_options: Mapping[str, Any], changes: Mapping[str, object]) -> Options:
    """The options with which to update a model that was first trained with `first_options`."""
    for name in changes:
        if name in TaggerOptions.__annotations__ and name not in UpdateOptions.__annotations__:
            raise InputError(f"an update keeps the {name} of the first training; leave it out, or train anew")
        check_choice("option", name, list(UpdateOptions.__annotations__))
    options = resolve_options(kind, "default", {**first_options, **changes})
    if isinstance(options, HmmOptions):
        return options
    pace = _PACES[kind]
    gentler = replace(options, epochs=pace.epochs, learning_rate=pace.rate_share * options.learning_rate)
    return changed(gentler, changes)


def resolve_weight(kind: str, weight: float | None) -> float:
    """How many times each new sentence counts."""
    if weight is None:
        return 1.0
    if kind != "hmm":
        raise InputError(f"weight is for kind hmm, not {kind}; to learn more or less, change epochs or learning_rate")
    if isinstance(weight, bool) or not isinstance(weight, int | float) or not _LEAST_WEIGHT <= weight <= _MOST_WEIGHT:
        raise InputError(f"weight must be a number from {_LEAST_WEIGHT:f} to {_MOST_WEIGHT:,.0f}, got {weight!r}")
    return float(weight)
