"""The choices that define a diacritizer, and named sets of them. See docs/diacritics.md."""

from dataclasses import dataclass

from torchhmm.learning.options import check_flags, check_whole
from torchhmm.storage.errors import check_choice
from torchhmm.tagging.options import MAX_LAYER_SIZE

MAX_WORD_LETTERS = 64
"""A longer word is neither learnt from nor marked."""


@dataclass(frozen=True)
class DiacritizerOptions:
    letter_model: str = "crf"
    corpus_lookup: str = "context"
    lexicon_lookup: bool = True
    stemming: bool = True
    marking: str = "auto"
    epochs: int | None = None
    """By default fewer for more data."""
    hidden_size: int = 192

    def __post_init__(self) -> None:
        check_choice("letter model", self.letter_model, ("crf", "trigram", "bigram"))
        check_choice("corpus lookup", self.corpus_lookup, ("context", "bigram", "none"))
        check_choice("marking", self.marking, ("auto", "full", "sparse"))
        check_flags(self, "lexicon_lookup", "stemming")
        if self.epochs is not None:
            check_whole("epochs", self.epochs, 1, 1000)
        check_whole("hidden_size", self.hidden_size, 1, MAX_LAYER_SIZE)


PRESETS = {
    "default": DiacritizerOptions(),
    "paper": DiacritizerOptions(letter_model="trigram", corpus_lookup="bigram"),
}
