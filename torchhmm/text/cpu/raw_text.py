"""Twin of `formats.plain.read_text`.

The text is cut at white space into chunks, such as `said,"No`. The tokenizer sees each distinct chunk once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.kernels.cpu import inline, kernel
from torchhmm.text.cpu.pretokenized import BLANK, SLASH, Words, ends_line, is_blank, most_pieces
from torchhmm.text.cpu.word_table import pack
from torchhmm.text.tokenizing.sentences import (
    BLANK_LINE,
    HOLDS_FULL_STOP,
    LINE_BREAK,
    MAX_WRAPPED,
    MIN_WRAPPED,
    NOTHING,
    SPACE,
    find_sentence_ends,
    traits_of,
)
from torchhmm.text.tokenizing.tokenizer import split_tokens
from torchhmm.text.word_cache import WordCache

_DOT, _ZERO, _NINE, _CAPITAL_A, _CAPITAL_Z, _A, _E, _L, _T, _V, _W, _Z = b".09AZaeltvwz"
# No character that begins with this byte is a digit, and curly quotes are among them.
_PUNCTUATION_LEAD = 0xE2
_CHUNKS_AT_ONCE = 1 << 14

_find_sentence_ends = kernel(find_sentence_ends)


class TextReader:
    def __init__(self) -> None:
        no_chunks = [torch.zeros(1, dtype=torch.int64), torch.empty(0, 3, dtype=torch.int32)]
        self._cache = WordCache(no_chunks, _tokens_of, _CHUNKS_AT_ONCE, fused=True)

    def read(self, data: ndarray) -> Words:
        chunks = _find_chunks(data)
        numbers, (offsets, tokens) = self._cache(pack(data, chunks), np.array([len(chunks)]))
        spans, traits, gaps = _spell_out(data, chunks, numbers.numpy(), offsets.numpy(), tokens.numpy())
        ends = np.empty(len(spans), np.int64)
        ends = ends[: _find_sentence_ends(traits, gaps, ends)]
        is_split = traits[ends - 1] & HOLDS_FULL_STOP != 0
        lasts = ends[is_split] - 1
        spans[lasts, 1] -= 1
        full_stops = spans[lasts, 1:] + np.arange(2, dtype=np.int32)
        return Words(np.insert(spans, lasts + 1, full_stops, axis=0), np.diff(ends, prepend=0) + is_split)


def _tokens_of(chunks: list[str], tables: Sequence[Tensor]) -> Sequence[Tensor]:
    """Where each chunk's tokens end in the table; and each token's first byte, last byte + 1 and traits."""
    ends, rows = [], []
    for chunk in chunks:
        characters = size = 0
        for word, start, end in split_tokens(chunk):
            first = size + len(chunk[characters:start].encode())
            characters, size = end, first + len(word.encode())
            rows.append((first, size, traits_of(word)))
        ends.append(len(tables[1]) + len(rows))
    return torch.from_numpy(np.array(ends)), torch.from_numpy(np.array(rows, np.int32).reshape(-1, 3))


@inline
def _is_looked_across(data: ndarray, space: int) -> bool:
    """Whether the tokenizer may look across this space, as in "No. 5", "J. Smith", "v. X", "w/ it" and "et al."."""
    if space < 2 or data[space] != BLANK:
        return False
    before, last, following = data[space - 2], data[space - 1], data[min(space + 1, len(data) - 1)]
    if last == _DOT:
        may_be_digit = _ZERO <= following <= _NINE or (following > 0x7F and following != _PUNCTUATION_LEAD)
        return before == _V or _CAPITAL_A <= before <= _CAPITAL_Z or (_A <= before <= _Z and may_be_digit)
    if last == _T:
        return before == _E and following == _A and space + 2 < len(data) and data[space + 2] == _L
    return last == SLASH and before == _W


@kernel
def _find_chunks(data: ndarray) -> ndarray:
    spans = np.empty((most_pieces(data, BLANK), 2), np.int32)
    count = start = 0
    for index in range(len(data) + 1):
        if index == len(data) or (is_blank(data[index]) and not _is_looked_across(data, index)):
            spans[count, 0], spans[count, 1] = start, index
            count, start = count + (index > start), index + 1
    return spans[:count]


@kernel
def _spell_out(
    data: ndarray, chunks: ndarray, numbers: ndarray, offsets: ndarray, tokens: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """Every token's span [N, 2], its traits and the gap before it."""
    total = 0
    for number in numbers:
        total += offsets[number + 1] - offsets[number]
    spans, traits, gaps = np.empty((total, 2), np.int32), np.empty(total, np.int32), np.empty(total, np.int8)
    count = line_start = end = 0
    for chunk in range(len(chunks)):
        for token in range(offsets[numbers[chunk]], offsets[numbers[chunk] + 1]):
            start = chunks[chunk, 0] + tokens[token, 0]
            gap, has_broken = NOTHING if start == end else SPACE, False
            for index in range(end, start):
                if ends_line(data, index):
                    characters = 0
                    for place in range(line_start, end):
                        characters += data[place] & 0xC0 != 0x80
                    gap = (
                        BLANK_LINE if has_broken else SPACE if MIN_WRAPPED <= characters <= MAX_WRAPPED else LINE_BREAK
                    )
                    line_start, has_broken = index + 1, True
            end = chunks[chunk, 0] + tokens[token, 1]
            spans[count, 0], spans[count, 1], traits[count], gaps[count] = start, end, tokens[token, 2], gap
            count += 1
    return spans, traits, gaps
