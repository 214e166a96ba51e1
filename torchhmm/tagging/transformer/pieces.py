"""Splits words into an encoder's pieces, and notes their letter case, which an uncased encoder would lose."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.text.words import normal_form

NO_PIECE = -1
# Of a longer word, such as a URL, the encoder sees this many pieces at each end.
_END_PIECES = 8
_END_CHARACTERS = 200

CASES = range(6)
_CASELESS, _LOWER, _CAPITALISED, _ONE_CAPITAL, _UPPER, _MIXED = CASES


class SplitWords(NamedTuple):
    """What the network needs to know of n words."""

    pieces: Tensor
    """[n, P] int32: each word's pieces, of which there is at least one, and then `NO_PIECE`."""
    cases: Tensor
    """[n]: each is one of `CASES`."""

    def select(self, indices: Tensor) -> "SplitWords":
        return SplitWords(pieces=self.pieces.index_select(0, indices), cases=self.cases.index_select(0, indices))


class Splitter:
    """An encoder's tokenizer, applied to each word alone.

    Args:
        definition: the text of a tokenizer.json.
        unknown_piece: stands for a word that the tokenizer drops altogether, such as a zero-width space.
    """

    def __init__(self, definition: str, unknown_piece: int) -> None:
        from tokenizers import Tokenizer

        self.definition = definition
        self.unknown_piece = unknown_piece
        try:
            self._tokenizer = Tokenizer.from_str(definition)
        except Exception as error:  # tokenizers raises nothing narrower
            raise ValueError("its tokenizer is malformed") from error
        self._tokenizer.no_truncation()
        self._tokenizer.no_padding()
        self.opening, self.closing = self._frame()
        """The special pieces that go before and after each text, such as [CLS] and [SEP]."""
        # A word that reads "[SEP]" is text like any other.
        self._tokenizer.encode_special_tokens = True

    def split(self, words: list[str]) -> SplitWords:
        forms = list(map(normal_form, words))
        pieces = np.full((len(forms), 2 * _END_PIECES), NO_PIECE, np.int32)
        for row, form in zip(pieces, forms, strict=True):
            word_pieces = self._pieces_of(form)
            row[: len(word_pieces)] = word_pieces
        cases = torch.tensor(list(map(letter_case, forms)), dtype=torch.int64)
        return SplitWords(pieces=torch.from_numpy(pieces), cases=cases)

    def check_fits(self, embedding_rows: int) -> None:
        """Raises ValueError unless an encoder with that many embeddings has one for every piece."""
        pieces = [*self._tokenizer.get_vocab().values(), *self.opening, *self.closing, self.unknown_piece]
        if not all(type(piece) is int and 0 <= piece < embedding_rows for piece in pieces):
            raise ValueError("its tokenizer has pieces that its encoder lacks")

    def _pieces_of(self, word: str) -> list[int]:
        if len(word) > 2 * _END_CHARACTERS:
            word = word[:_END_CHARACTERS] + word[-_END_CHARACTERS:]
        # The tokenizer refuses lone surrogates.
        word = word.encode(errors="replace").decode()
        # Tokenizers such as RoBERTa's know the start of a word by the space before it.
        pieces = self._tokenizer.encode(f" {word}", add_special_tokens=False).ids
        if len(pieces) > 2 * _END_PIECES:
            return pieces[:_END_PIECES] + pieces[-_END_PIECES:]
        return pieces or [self.unknown_piece]

    def _frame(self) -> tuple[list[int], list[int]]:
        sample = self._tokenizer.encode("a")
        text_places = [place for place, text in enumerate(sample.sequence_ids) if text is not None]
        if not text_places:
            raise ValueError("its tokenizer drops letters")
        return sample.ids[: text_places[0]], sample.ids[text_places[-1] + 1 :]


def letter_case(word: str) -> int:
    """One of `CASES`."""
    are_capitals = [letter.isupper() for letter in word if letter.isupper() or letter.islower()]
    if not are_capitals:
        return _CASELESS
    if not any(are_capitals):
        return _LOWER
    if all(are_capitals):
        return _ONE_CAPITAL if len(are_capitals) == 1 else _UPPER
    return _MIXED if any(are_capitals[1:]) else _CAPITALISED
