"""The choices that define each kind of tagger, and named sets of them. See docs/tagging.md and docs/taggers.md."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypedDict

from torchhmm.learning.options import MAX_LAYER_SIZE, changed, check_flags, check_positive, check_whole, names_of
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

LSTM_KINDS = ("bilstm", "bilstm-crf")
NEURAL_KINDS = (*LSTM_KINDS, "transformer")
KINDS = ("hmm", "crf", *NEURAL_KINDS)

MAX_TAGS = 2000
MAX_INPUTS = 16
MAX_WORD_STATES = 2000
MAX_LAYERS = 8


class TaggerOptions(TypedDict, total=False):
    """The options that `Tagger.fit` takes by keyword. The classes below hold each kind's defaults and checks."""

    # For an HMM.
    order: int
    """Tags of context: 0, 1 (bigram) or 2 (trigram)."""
    smoothing: str
    """One of `SMOOTHINGS`, for the transitions."""
    unknown: str
    """One of `UNKNOWN_WORD_MODELS`."""
    alpha: float
    """The count that add-alpha adds."""
    word_states: int
    """How many of the commonest words may get states of their own."""
    case_states: bool
    """Whether capitalised words get separate states."""
    prune: bool
    """Whether tagging considers only each word's plausible tags."""

    # For the kinds that are trained in epochs.
    epochs: int
    """The most passes over the data."""
    patience: int
    """Training stops after this many epochs with no gain on the dev set."""
    learning_rate: float
    """For a CRF's AdaGrad or a BiLSTM's Adam, or the peak rate of a transformer's AdamW."""
    dropout: float
    """The share of features or units that are hidden in training."""
    batch_words: int
    """The words in each step."""

    # For a CRF.
    margin: float
    """By how much the right tag should win; 0 is plain likelihood."""

    # For a BiLSTM.
    word_size: int
    """The width of the learnt word embeddings."""
    character_size: int
    """The number of filters over characters."""
    hidden_size: int
    """The LSTM's units in each direction."""
    layers: int
    """The LSTM's layers."""

    # For a transformer.
    encoder: str | os.PathLike[str]
    """The name of a model on the Hugging Face Hub, or a folder that holds one."""
    crf: bool
    """Whether a CRF goes on top."""


@dataclass(frozen=True)
class HmmOptions:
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
        check_positive("alpha", self.alpha)
        check_whole("word_states", self.word_states, 0, MAX_WORD_STATES)
        check_flags(self, "case_states", "prune")


@dataclass(frozen=True)
class GradientOptions:
    """What the taggers that are trained in epochs share."""

    epochs: int
    learning_rate: float
    dropout: float
    batch_words: int
    patience: int = 5

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_words", "patience"):
            check_whole(name, getattr(self, name), 1, 1_000_000)
        check_positive("learning_rate", self.learning_rate)
        if not isinstance(self.dropout, int | float) or not 0 <= self.dropout < 1:
            raise InputError(f"dropout must be at least 0 and below 1, got {self.dropout!r}")


@dataclass(frozen=True)
class CrfOptions(GradientOptions):
    epochs: int = 8
    learning_rate: float = 0.1
    dropout: float = 0.3
    batch_words: int = 1000
    margin: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.margin, int | float) or not 0 <= self.margin <= 100:
            raise InputError(f"margin must be a number from 0 to 100, got {self.margin!r}")


@dataclass(frozen=True)
class LstmOptions(GradientOptions):
    epochs: int = 15
    learning_rate: float = 0.003
    dropout: float = 0.4
    batch_words: int = 500
    word_size: int = 100
    character_size: int = 128
    hidden_size: int = 160
    layers: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("word_size", "character_size", "hidden_size"):
            check_whole(name, getattr(self, name), 1, MAX_LAYER_SIZE)
        check_whole("layers", self.layers, 1, MAX_LAYERS)


@dataclass(frozen=True)
class TransformerOptions(GradientOptions):
    epochs: int = 3
    learning_rate: float = 0.0002
    dropout: float = 0.1
    batch_words: int = 500
    encoder: str | None = None
    crf: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.encoder, os.PathLike):
            object.__setattr__(self, "encoder", os.fspath(self.encoder))
        if not isinstance(self.encoder, str | None):
            raise InputError(f"encoder must be a Hugging Face model's name or folder, got {self.encoder!r:.60}")
        check_flags(self, "crf")

    def named_encoder(self) -> str:
        """`encoder`, which has no default."""
        if not self.encoder:
            raise InputError(
                "kind transformer needs an encoder; "
                "give a Hugging Face model's folder or name, such as sentence-transformers/all-MiniLM-L6-v2"
            )
        return self.encoder


EpochOptions = CrfOptions | LstmOptions | TransformerOptions
Options = HmmOptions | EpochOptions

# The textbook HMM, with one state for each tag.
_PLAIN = HmmOptions(word_states=0, case_states=False, prune=False)

PRESETS = {
    "default": HmmOptions(),
    "most-frequent": replace(_PLAIN, order=0, unknown="default-tag"),
    "most-frequent-classes": replace(_PLAIN, order=0, unknown="classes"),
    "bigram-classes": replace(_PLAIN, order=1, smoothing="floor", unknown="classes"),
    "bigram-add-alpha": replace(_PLAIN, order=1, smoothing="add-alpha", unknown="add-alpha"),
}


_DEFAULTS: dict[str, Options] = {
    "hmm": HmmOptions(),
    "crf": CrfOptions(),
    "bilstm": LstmOptions(),
    "bilstm-crf": LstmOptions(),
    "transformer": TransformerOptions(),
}


def option_names(kind: str) -> list[str]:
    return names_of(_DEFAULTS[kind])


def resolve_options(kind: str, preset: str, changes: Mapping[str, object]) -> Options:
    """The kind's defaults, or for an HMM its preset, with the changes made and checked."""
    check_choice("kind", kind, KINDS)
    check_choice("preset", preset, PRESETS)
    if kind != "hmm" and preset != "default":
        raise InputError(f"the preset {preset!r} is for kind hmm, not {kind}; leave one of them out")
    for name in changes:
        kinds_with_option = [other for other in KINDS if name in option_names(other)]
        if kinds_with_option and kind not in kinds_with_option:
            kinds = " and ".join(kinds_with_option)
            raise InputError(f"{name} is an option of kind {kinds}, not of {kind}; leave it out")
    defaults = PRESETS[preset] if kind == "hmm" else _DEFAULTS[kind]
    options = changed(defaults, changes)
    if isinstance(options, HmmOptions) and options.order == 0:
        # With no context there is nothing for split states to condition.
        return replace(options, word_states=0, case_states=False)
    return options
