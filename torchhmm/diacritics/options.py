"""The choices that define a diacritizer, and named sets of them. See docs/diacritics.md."""

from dataclasses import dataclass
from typing import TypedDict

from torchhmm.learning.options import MAX_LAYER_SIZE, check_flags, check_whole
from torchhmm.storage.errors import check_choice

MAX_WORD_LETTERS = 64
"""A longer word is neither learnt from nor marked."""


class OptionChanges(TypedDict, total=False):
    """The options that `Diacritizer.fit` takes by keyword. `DiacritizerOptions` holds their defaults and checks."""

    letter_model: str
    """What spells the words that no source lists: "crf", "trigram" or "bigram"."""
    corpus_lookup: str
    """How a word's form is chosen among those of the marked text: by "context", by "bigram", or "none"."""
    lexicon_lookup: bool
    """Whether whole words are looked up in the lexicon."""
    weighing: bool
    """Whether the evidence for each of a word's spellings is weighed. If not, the lexicon is believed."""
    stemming: bool
    """Whether words are looked up as a stem with affixes."""
    marking: str
    """Whether the text is marked in "full" or is "sparse"; "auto" judges each line."""
    epochs: int | None
    """The letter CRF's passes over the data. By default fewer for more data."""
    hidden_size: int
    """The width of the letter CRF's network."""


@dataclass(frozen=True)
class DiacritizerOptions:
    letter_model: str = "crf"
    corpus_lookup: str = "context"
    lexicon_lookup: bool = True
    stemming: bool = True
    marking: str = "auto"
    epochs: int | None = None
    hidden_size: int = 192
    weighing: bool = True

    def __post_init__(self) -> None:
        check_choice("letter model", self.letter_model, ("crf", "trigram", "bigram"))
        check_choice("corpus lookup", self.corpus_lookup, ("context", "bigram", "none"))
        check_choice("marking", self.marking, ("auto", "full", "sparse"))
        check_flags(self, "lexicon_lookup", "stemming", "weighing")
        if self.epochs is not None:
            check_whole("epochs", self.epochs, 1, 1000)
        check_whole("hidden_size", self.hidden_size, 1, MAX_LAYER_SIZE)


PRESETS = {
    "default": DiacritizerOptions(),
    # The system of Ali and Hussain, "Automatic Diacritization for Urdu".
    "paper": DiacritizerOptions(letter_model="trigram", corpus_lookup="bigram", weighing=False),
}
