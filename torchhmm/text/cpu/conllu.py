"""Twins of `formats.conllu`'s reader and its `rewrite`, for text that keeps strictly to the format."""

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import inline, kernel
from torchhmm.text.cpu.pretokenized import BLANK, CR, LF, TAB, most_pieces, size_of_tags
from torchhmm.text.cpu.word_table import copy_bytes

_HASH, _HYPHEN, _DOT, _ZERO, _ONE, _NINE = b"#-.019"
_TABS = 9


@inline
def _after_digits(data: ndarray, index: int) -> int:
    while _ZERO <= data[index] <= _NINE:
        index += 1
    return index


@kernel
def read(data: ndarray, column: int) -> tuple[bool, ndarray, ndarray, ndarray]:
    """Whether every line is strict; and if so the fields of `Words`, and the [N, 2] spans of a column."""
    most = most_pieces(data, TAB) // _TABS + 1
    spans, cells, lengths = np.empty((most, 2), np.int32), np.empty((most, 2), np.int32), np.empty(most, np.int64)
    tabs = np.empty(_TABS + 1, np.int64)
    words = sentences = first_word = start = 0
    is_strict = True
    while start < len(data) and is_strict:
        end, found = start, 0
        while end < len(data) and data[np.uint64(end)] != LF and data[np.uint64(end)] != CR:
            tabs[np.uint64(min(found, _TABS))] = end
            found += data[np.uint64(end)] == TAB
            end += 1
        if end == start and words > first_word:
            lengths[sentences] = words - first_word
            sentences, first_word = sentences + 1, words
        elif end > start and data[start] != _HASH:
            if found != _TABS:
                is_strict = False
                break
            stop = _after_digits(data, start)
            if start < stop == tabs[0]:
                restarts = stop == start + 1 and data[start] == _ONE and words > first_word
                is_padded = data[tabs[0] + 1] == BLANK or data[tabs[1] - 1] == BLANK
                is_strict = tabs[1] > tabs[0] + 1 and not restarts and not is_padded
                spans[words, 0], spans[words, 1] = tabs[0] + 1, tabs[1]
                cells[words, 0], cells[words, 1] = tabs[column - 1] + 1, tabs[column]
                words += 1
            else:
                is_strict = (
                    stop > start
                    and data[stop] in (_HYPHEN, _DOT)
                    and stop + 1 < _after_digits(data, stop + 1) == tabs[0]
                )
        start = end + 1 + (end + 1 < len(data) and data[end] == CR and data[end + 1] == LF)
    if words > first_word:
        lengths[sentences] = words - first_word
        sentences += 1
    return is_strict, spans[:words], lengths[:sentences], cells[:words]


@kernel
def rewrite(data: ndarray, cells: ndarray, numbers: ndarray, tags: ndarray, offsets: ndarray) -> ndarray:
    written = np.empty(len(data) + size_of_tags(numbers, offsets), np.uint8)
    place = copied = 0
    for word in range(len(cells)):
        place = copy_bytes(data, copied, cells[word, 0], written, place)
        place = copy_bytes(tags, offsets[numbers[word]], offsets[numbers[word] + 1], written, place)
        copied = cells[word, 1]
    return written[: copy_bytes(data, copied, len(data), written, place)]
