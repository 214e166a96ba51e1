"""The choices that define a treebank parser, and the limits of parsing. See docs/parsing.md."""

from dataclasses import dataclass
from typing import TypedDict

from torchhmm.learning.options import check_whole
from torchhmm.storage.errors import InputError

MAX_LENGTH = 200


def check_markov_orders(vertical: int, horizontal: int | None) -> None:
    check_whole("vertical", vertical, 1, 5)
    if horizontal is not None:
        check_whole("horizontal", horizontal, 0, 100)


@dataclass(frozen=True)
class ParserOptions:
    vertical: int = 1
    """How many labels a phrase's symbol has: that of the phrase, then its ancestors'."""
    horizontal: int = 0
    """How many siblings are remembered inside a binarised phrase."""
    substates: int = 8
    """The latent sub-symbols of each symbol."""
    grammars: int = 8
    """How many latent grammars vote on each parse."""
    iterations: int = 35
    """The rounds of EM after each halving of the symbols."""

    def __post_init__(self) -> None:
        # A parser's phrases are always binarised, so None is refused as out of range.
        check_markov_orders(self.vertical, -1 if self.horizontal is None else self.horizontal)
        if type(self.substates) is not int or self.substates not in (1, 2, 4, 8, 16):
            raise InputError(f"substates must be 1, 2, 4, 8 or 16, got {self.substates!r}")
        check_whole("grammars", self.grammars, 1, 16)
        check_whole("iterations", self.iterations, 1, 10_000)


class PresetChanges(TypedDict, total=False):
    """The fields of `ParserOptions`, as keywords of `Parser.fit`."""

    vertical: int
    horizontal: int
    substates: int
    grammars: int
    iterations: int


PRESETS = {
    "latent": ParserOptions(),
    "markov": ParserOptions(vertical=3, horizontal=1, substates=1, grammars=1),
    "plain": ParserOptions(horizontal=100, substates=1, grammars=1),
}
