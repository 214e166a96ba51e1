"""Twins of `formats.plain.read_pretokenized` and `formats.slash.write`."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.ops.kernels.cpu import inline, kernel
from torchhmm.text.cpu.word_table import copy_bytes

TAB, LF, CR, BLANK, SLASH = b"\t\n\r /"


class Words(NamedTuple):
    spans: ndarray
    """[N, 2] int32: where each word's bytes start and end."""
    lengths: ndarray
    """[sentences] int64"""


class Tags(NamedTuple):
    """Tag k is `data[offsets[k]:offsets[k + 1]]`."""

    data: ndarray
    offsets: ndarray

    @classmethod
    def of(cls, names: list[str]) -> "Tags":
        encoded = [name.encode("utf-8", "backslashreplace") for name in names]
        return cls(np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)]))


@inline
def is_blank(byte: int) -> bool:
    return byte <= BLANK and byte in (BLANK, LF, TAB, CR)


@inline
def ends_line(data: ndarray, index: int) -> bool:
    return data[index] == LF or (data[index] == CR and (index + 1 == len(data) or data[index + 1] != LF))


@inline
def most_pieces(data: ndarray, highest_separator: int) -> int:
    """A close bound. Arrays for the worst case would fragment the heap, and memory would creep up."""
    pieces = 1
    for index in range(len(data)):
        pieces += data[index] <= highest_separator
    return pieces


@inline
def size_of_tags(numbers: ndarray, offsets: ndarray) -> int:
    size = 0
    for number in numbers:
        size += offsets[number + 1] - offsets[number]
    return size


@kernel
def read(data: ndarray) -> tuple[ndarray, ndarray]:
    """The fields of `Words`."""
    spans, lengths = np.empty((most_pieces(data, BLANK), 2), np.int32), np.empty(most_pieces(data, CR), np.int64)
    words = lines = first_word = start = 0
    for index in range(len(data)):
        if is_blank(data[index]):
            spans[words, 0], spans[words, 1] = start, index
            words, start = words + (index > start), index + 1
            if ends_line(data, index):
                lengths[lines] = words - first_word
                lines, first_word = lines + 1, words
    if start < len(data):
        spans[words, 0], spans[words, 1] = start, len(data)
        words += 1
    if len(data) and not ends_line(data, len(data) - 1):
        lengths[lines] = words - first_word
        lines += 1
    return spans[:words], lengths[:lines]


@kernel
def write(
    data: ndarray, spans: ndarray, lengths: ndarray, numbers: ndarray, tags: ndarray, offsets: ndarray
) -> ndarray:
    written = np.empty(len(data) + 2 * len(spans) + len(lengths) + size_of_tags(numbers, offsets), np.uint8)
    place = first = 0
    for length in lengths:
        for word in range(first, first + length):
            place = copy_bytes(data, spans[word, 0], spans[word, 1], written, place)
            written[place] = SLASH
            place = copy_bytes(tags, offsets[numbers[word]], offsets[numbers[word] + 1], written, place + 1)
            written[place] = BLANK
            place += 1
        place += length == 0
        written[place - 1] = LF
        first += length
    return written[:place]
