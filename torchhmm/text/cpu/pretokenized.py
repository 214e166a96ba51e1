"""Twins of `formats.plain.read_pretokenized` and `formats.slash.write`. `data` is always a block's bytes, as uint8."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import kernel, stage
from torchhmm.text.cpu.byte_arrays import copy_bytes

TAB, LF, CR, BLANK, SLASH = b"\t\n\r /"


class Words(NamedTuple):
    """Where a block's N words lie."""

    spans: ndarray
    """[N, 2] int32: where each word's bytes start and end."""
    lengths: ndarray
    """[sentences] int64: how many words each sentence has."""


class Tags(NamedTuple):
    """The names of a model's tags in UTF-8. Tag k is `data[offsets[k]:offsets[k + 1]]`."""

    data: ndarray
    offsets: ndarray

    @classmethod
    def of(cls, names: list[str]) -> "Tags":
        encoded = [name.encode("utf-8", "backslashreplace") for name in names]
        return cls(data=np.frombuffer(b"".join(encoded), np.uint8), offsets=np.cumsum([0, *map(len, encoded)]))


@stage
def is_blank(byte: int) -> bool:
    # The first test alone settles nearly every byte.
    return byte <= BLANK and byte in (BLANK, LF, TAB, CR)


@stage
def ends_line(data: ndarray, index: int) -> bool:
    """Whether this byte is the last of an LF, a CRLF or a CR."""
    return data[index] == LF or (data[index] == CR and (index + 1 == len(data) or data[index + 1] != LF))


@stage
def most_pieces(data: ndarray, highest_separator: int) -> int:
    """A close bound on the pieces into which separators cut the data, if none is above `highest_separator`.

    Arrays for the worst case would fragment the heap, and memory would creep up.
    """
    pieces = 1
    for index in range(len(data)):
        if data[index] <= highest_separator:
            pieces += 1
    return pieces


@stage
def total_size(numbers: ndarray, offsets: ndarray) -> int:
    """The size of the items `numbers` together, where item k runs from `offsets[k]` to `offsets[k + 1]`."""
    size = 0
    for number in numbers:
        size += offsets[number + 1] - offsets[number]
    return size


@kernel
def read(data: ndarray) -> tuple[ndarray, ndarray]:
    """The `spans` and `lengths` of `Words`. Every line is a sentence, even an empty one."""
    spans = np.empty((most_pieces(data, BLANK), 2), np.int32)
    lengths = np.empty(most_pieces(data, CR), np.int64)
    word_count = 0
    line_count = 0
    words_before_line = 0
    start = 0
    for index in range(len(data)):
        if is_blank(data[index]):
            # An empty word is written too, and then overwritten, which spares a branch.
            spans[word_count, 0] = start
            spans[word_count, 1] = index
            if index > start:
                word_count += 1
            start = index + 1
            if ends_line(data, index):
                lengths[line_count] = word_count - words_before_line
                line_count += 1
                words_before_line = word_count
    # The last word and the last line need nothing after them.
    if start < len(data):
        spans[word_count, 0] = start
        spans[word_count, 1] = len(data)
        word_count += 1
    if len(data) and not ends_line(data, len(data) - 1):
        lengths[line_count] = word_count - words_before_line
        line_count += 1
    return spans[:word_count], lengths[:line_count]


@kernel
def write(
    data: ndarray, spans: ndarray, lengths: ndarray, numbers: ndarray, tags: ndarray, offsets: ndarray
) -> ndarray:
    """The bytes of `word/TAG` lines, in which word i has the tag `numbers[i]`.

    `spans` and `lengths` are the fields of `Words`, and `tags` and `offsets` those of `Tags`.
    """
    written = np.empty(len(data) + 2 * len(spans) + len(lengths) + total_size(numbers, offsets), np.uint8)
    place = 0
    first_word = 0
    for length in lengths:
        for word in range(first_word, first_word + length):
            place = copy_bytes(data, spans[word, 0], spans[word, 1], written, place)
            written[place] = SLASH
            place = copy_bytes(tags, offsets[numbers[word]], offsets[numbers[word] + 1], written, place + 1)
            written[place] = BLANK
            place += 1
        # The line's end replaces the space after its last word. An empty line has no such space.
        if length == 0:
            place += 1
        written[place - 1] = LF
        first_word += length
    return written[:place]
