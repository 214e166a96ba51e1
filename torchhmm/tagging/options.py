"""The choices that define a tagger, and named sets of them."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from torchhmm.storage.errors import InputError, check_choice

SMOOTHINGS = (
    "scaled-witten-bell",
    "witten-bell",
    "kneser-ney",
    "good-turing",
    "deleted-interpolation",
    "add-alpha",
    "floor",
)
UNKNOWN_WORD_MODELS = ("guesser", "classes", "add-alpha", "default-tag")

MAX_TAGS = 2000
MAX_WORD_STATES = 2000


@dataclass(frozen=True)
class Options:
    """See docs/tagging.md for what each one does."""

    order: int = 2
    smoothing: str = "scaled-witten-bell"
    unknown: str = "guesser"
    alpha: float = 0.1
    word_states: int = 1000
    case_states: bool = True
    prune: bool = True

    def __post_init__(self) -> None:
        check_choice("smoothing", self.smoothing, SMOOTHINGS)
        check_choice("unknown-word model", self.unknown, UNKNOWN_WORD_MODELS)
        if type(self.order) is not int or self.order not in (0, 1, 2):
            raise InputError(f"order must be 0 (no context), 1 (bigram) or 2 (trigram), got {self.order!r}")
        if not isinstance(self.alpha, int | float) or not 0 < self.alpha < math.inf:
            raise InputError(f"alpha must be a positive number, got {self.alpha!r}")
        if type(self.word_states) is not int or not 0 <= self.word_states <= MAX_WORD_STATES:
            raise InputError(f"word_states must be a number from 0 to {MAX_WORD_STATES}, got {self.word_states!r}")
        for name in ("case_states", "prune"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, got {getattr(self, name)!r}")


_PLAIN = Options(word_states=0, case_states=False, prune=False)

PRESETS = {
    "default": Options(),
    "most-frequent": replace(_PLAIN, order=0, unknown="default-tag"),
    "most-frequent-classes": replace(_PLAIN, order=0, unknown="classes"),
    "bigram-classes": replace(_PLAIN, order=1, smoothing="floor", unknown="classes"),
    "bigram-add-alpha": replace(_PLAIN, order=1, smoothing="add-alpha", unknown="add-alpha"),
}


def resolve_options(preset: str, changes: dict[str, Any]) -> Options:
    check_choice("preset", preset, PRESETS)
    for name in changes:
        check_choice("option", name, [field.name for field in fields(Options)])
    options = replace(PRESETS[preset], **changes)
    # With no context there is nothing for split states to condition.
    return replace(options, word_states=0, case_states=False) if options.order == 0 else options
