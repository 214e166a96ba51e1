"""Twins of `formats.conllu`'s reader and its `rewrite`, for text that keeps strictly to the format."""

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage
from torchhmm.ops.kernels.vectors import BLOCK_BYTES, first_lane
from torchhmm.text.cpu.byte_arrays import copy_bytes, matches
from torchhmm.text.cpu.pretokenized import BLANK, CR, LF, TAB, most_pieces, total_size

_HASH, _HYPHEN, _DOT, _ZERO, _ONE, _NINE = b"#-.019"
_TABS_IN_ROW = 9


@stage
def _after_digits(data: ndarray, index: int) -> int:
    while _ZERO <= data[index] <= _NINE:
        index += 1
    return index


@stage
def _scan_line(data: ndarray, start: int, tabs: ndarray) -> tuple[int, int]:
    """Where the line from `start` ends, and how many tabs it has. The places of the first nine go into `tabs`."""
    tab_count = 0
    for block in range(start, len(data), BLOCK_BYTES):
        size = first_lane(matches(data, block, LF) | matches(data, block, CR))
        tab_bits = matches(data, block, TAB)
        while first_lane(tab_bits) < size:
            # Unsigned indices need no test for wrapping round.
            tabs[np.uint64(min(tab_count, _TABS_IN_ROW))] = block + first_lane(tab_bits)
            tab_count += 1
            tab_bits &= tab_bits - 1  # clears the lowest bit
        if size < BLOCK_BYTES:
            return block + size, tab_count
    return len(data), tab_count


@stage
def _is_range_or_empty_node(data: ndarray, start: int, end: int) -> bool:
    """Whether the ID from `start` to the tab at `end` is like 1-2 or 1.1."""
    mark = _after_digits(data, start)
    return mark > start and data[mark] in (_HYPHEN, _DOT) and mark + 1 < _after_digits(data, mark + 1) == end


@kernel
def read(data: ndarray, column: int) -> tuple[bool, ndarray, ndarray, ndarray]:
    """Whether every line is strict; and if so the fields of `Words`, and the [N, 2] spans of each word's `column`."""
    most_words = most_pieces(data, TAB) // _TABS_IN_ROW + 1
    spans = np.empty((most_words, 2), np.int32)
    cells = np.empty((most_words, 2), np.int32)
    lengths = np.empty(most_words, np.int64)
    tabs = np.empty(_TABS_IN_ROW + 1, np.int64)
    word_count = 0
    sentence_count = 0
    words_before_sentence = 0
    start = 0
    is_strict = True
    while start < len(data) and is_strict:
        end, tab_count = _scan_line(data, start, tabs)
        is_in_sentence = word_count > words_before_sentence
        if end == start and is_in_sentence:
            lengths[sentence_count] = word_count - words_before_sentence
            sentence_count += 1
            words_before_sentence = word_count
        elif end > start and data[start] != _HASH:
            if tab_count != _TABS_IN_ROW:
                is_strict = False
            elif start < _after_digits(data, start) == tabs[0]:  # the ID is a word's
                restarts = is_in_sentence and tabs[0] == start + 1 and data[start] == _ONE
                is_padded = data[tabs[0] + 1] == BLANK or data[tabs[1] - 1] == BLANK
                is_strict = tabs[1] > tabs[0] + 1 and not restarts and not is_padded
                spans[word_count, 0] = tabs[0] + 1
                spans[word_count, 1] = tabs[1]
                cells[word_count, 0] = tabs[column - 1] + 1
                cells[word_count, 1] = tabs[column]
                word_count += 1
            else:
                is_strict = _is_range_or_empty_node(data, start, tabs[0])
        is_crlf = end + 1 < len(data) and data[end] == CR and data[end + 1] == LF
        start = end + 2 if is_crlf else end + 1
    if word_count > words_before_sentence:
        lengths[sentence_count] = word_count - words_before_sentence
        sentence_count += 1
    return is_strict, spans[:word_count], lengths[:sentence_count], cells[:word_count]


@kernel
def rewrite(data: ndarray, cells: ndarray, numbers: ndarray, tags: ndarray, offsets: ndarray) -> ndarray:
    """The text with the tag `numbers[i]` in cell i. `tags` and `offsets` are the fields of `Tags`."""
    written = np.empty(len(data) + total_size(numbers, offsets), np.uint8)
    place = 0
    copied_to = 0
    for word in range(len(cells)):
        place = copy_bytes(data, copied_to, cells[word, 0], written, place)
        place = copy_bytes(tags, offsets[numbers[word]], offsets[numbers[word] + 1], written, place)
        copied_to = cells[word, 1]
    place = copy_bytes(data, copied_to, len(data), written, place)
    return written[:place]
