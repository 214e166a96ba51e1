"""The kernels with which `fused_reader.TextReader` reads raw text.

A chunk is what stands between white space, such as `said,"No`. It holds a space only if the tokenizer may look across
that space.
"""

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage
from torchhmm.text.cpu.pretokenized import BLANK, SLASH, ends_line, is_blank, most_pieces, total_size
from torchhmm.text.tokenizing import sentences
from torchhmm.text.tokenizing.sentences import BLANK_LINE, LINE_BREAK, MAX_WRAPPED, MIN_WRAPPED, NOTHING, SPACE

TOKEN_FIELDS = 3
"""A row of the table of tokens has the token's start and end within its chunk, in bytes, and its traits."""
_START, _END, _TRAITS = range(TOKEN_FIELDS)

_DOT, _ZERO, _NINE, _CAPITAL_A, _CAPITAL_Z, _A, _E, _L, _T, _V, _W, _Z = b".09AZaeltvwz"
_LAST_ASCII = 0x7F
# No character that begins with this byte is a digit, and curly quotes are among them.
_PUNCTUATION_LEAD = 0xE2

find_sentence_ends = kernel(sentences.find_sentence_ends)


@stage
def _is_looked_across(data: ndarray, space: int) -> bool:
    """Whether the tokenizer may look across this space, as in "No. 5", "J. Smith", "v. X", "w/ it" and "et al."."""
    if space < 2 or data[space] != BLANK:
        return False
    second_last = data[space - 2]
    last = data[space - 1]
    following = data[min(space + 1, len(data) - 1)]
    if last == _DOT:
        may_be_digit = _ZERO <= following <= _NINE or (following > _LAST_ASCII and following != _PUNCTUATION_LEAD)
        is_initial = _CAPITAL_A <= second_last <= _CAPITAL_Z
        return second_last == _V or is_initial or (_A <= second_last <= _Z and may_be_digit)
    if last == _T:
        return second_last == _E and following == _A and space + 2 < len(data) and data[space + 2] == _L
    return last == SLASH and second_last == _W


@kernel
def find_chunks(data: ndarray) -> ndarray:
    """[chunks, 2] int32: where each chunk's bytes start and end."""
    spans = np.empty((most_pieces(data, BLANK), 2), np.int32)
    count = 0
    start = 0
    for index in range(len(data) + 1):
        if index == len(data) or (is_blank(data[index]) and not _is_looked_across(data, index)):
            # An empty chunk is written too, and then overwritten, which spares a branch.
            spans[count, 0] = start
            spans[count, 1] = index
            if index > start:
                count += 1
            start = index + 1
    return spans[:count]


@stage
def _gap_after_line(data: ndarray, start: int, end: int) -> int:
    """What the end of a line counts as, given where the line starts and where its last token ends."""
    characters = 0
    for index in range(start, end):
        # In UTF-8, the bytes that continue a character are 10xxxxxx.
        if (data[index] & 0xC0) != 0x80:
            characters += 1
    return SPACE if MIN_WRAPPED <= characters <= MAX_WRAPPED else LINE_BREAK


@kernel
def expand_chunks(
    data: ndarray, chunks: ndarray, numbers: ndarray, offsets: ndarray, tokens: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """The span [N, 2] of each of the text's N tokens, its traits [N], and the gap before it [N].

    Chunk i has the number `numbers[i]`, and the chunk numbered k has the tokens `tokens[offsets[k]:offsets[k + 1]]`.
    """
    total = total_size(numbers, offsets)
    spans = np.empty((total, 2), np.int32)
    traits = np.empty(total, np.int32)
    gaps = np.empty(total, np.int8)
    count = 0
    line_start = 0
    previous_end = 0
    for chunk in range(len(chunks)):
        for token in range(offsets[numbers[chunk]], offsets[numbers[chunk] + 1]):
            start = chunks[chunk, 0] + tokens[token, _START]
            end = chunks[chunk, 0] + tokens[token, _END]
            gap = NOTHING if start == previous_end else SPACE
            has_line_ended = False
            for index in range(previous_end, start):
                if ends_line(data, index):
                    gap = BLANK_LINE if has_line_ended else _gap_after_line(data, line_start, previous_end)
                    line_start = index + 1
                    has_line_ended = True
            spans[count, 0] = start
            spans[count, 1] = end
            traits[count] = tokens[token, _TRAITS]
            gaps[count] = gap
            count += 1
            previous_end = end
    return spans, traits, gaps
