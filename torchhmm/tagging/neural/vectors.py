"""Reads pretrained word vectors in the text formats of GloVe and word2vec."""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.options import MAX_LAYER_SIZE
from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile
from torchhmm.text.formats.tables import BLANKS, FIELD
from torchhmm.text.words import normal_form

# The files list their commonest words first. Later words are kept only if the training data has them.
FIRST_WORDS_KEPT = 100_000

_HEADER = re.compile(r"([0-9]{1,18})[ \t]+([0-9]{1,18})")
_NUMBER = re.compile(r"-?\d*\.\d+(e[-+]?\d+)?|-?\d+")
_MAX_MAGNITUDE = 1e30


class Vectors(NamedTuple):
    words: list[str]
    table: Tensor
    """[len(words), D] float16, scaled as a whole to a root mean square of one half."""


class _Header(NamedTuple):
    """The first line of one of word2vec's files."""

    word_count: str
    """As it is written."""
    size: int


_NumberedLine = tuple[int, str]


def no_vectors() -> Vectors:
    return Vectors(words=[], table=torch.zeros(0, 0, dtype=torch.float16))


def read_vectors(path: PathLike, training_words: Iterable[str], encoding: str | None = None) -> Vectors:
    """Reads a file with a word and its numbers on each line. word2vec's files open with a count and a size."""
    name = os.fspath(path)
    lines = _numbered_lines(name, encoding)
    opening = list(islice(lines, 2))
    if not opening:
        raise InputError(f"{name}: the file holds no vectors; check the path")
    first_number, first_line = opening[0]
    header = _header_of([line for _, line in opening])
    size = len(FIELD.findall(first_line)) - 1 if header is None else header.size
    if not 1 <= size <= MAX_LAYER_SIZE:
        message = f"expected a word and 1 to {MAX_LAYER_SIZE:,} numbers, found {excerpt(first_line)}; check the file"
        raise error_at(name, first_number, message)

    entries = chain(opening if header is None else opening[1:], lines)
    wanted_words = {form for word in training_words for form in (word, word.lower())}
    vectors, count = _read_entries(name, entries, size, wanted_words)
    if header is not None and count != int(header.word_count):
        message = f"the header promises {header.word_count} words, but {count} follow; copy the file again"
        raise error_at(name, first_number, message)
    table = torch.from_numpy(np.stack(list(vectors.values())))
    return Vectors(words=list(vectors), table=_rescaled(table).half())


def _numbered_lines(name: str, encoding: str | None) -> Iterator[_NumberedLine]:
    """The lines that are not blank, stripped."""
    if not os.path.isfile(name):
        raise InputError(f"{name}: no such file of vectors; check the path")
    if name.endswith(".bin"):
        raise InputError(f"{name}: binary vectors cannot be read; save them as text")
    stripped = (line.strip(BLANKS) for line in TextFile(name, encoding).lines())
    return ((number, line) for number, line in enumerate(stripped, start=1) if line)


def _header_of(opening: list[str]) -> _Header | None:
    """The header, if the first of a file's two opening lines is one."""
    match = _HEADER.fullmatch(opening[0])
    if match is None or len(opening) < 2:
        return None
    header = _Header(word_count=match[1], size=int(match[2]))
    # A line such as "5 1" is a header only if the next line has a word and one number.
    if header.size == 1 and len(FIELD.findall(opening[1])) != 2:
        return None
    return header


def _read_entries(
    name: str, entries: Iterable[_NumberedLine], size: int, wanted_words: set[str]
) -> tuple[dict[str, np.ndarray], int]:
    """The first vector of each word that is kept, and the number of all the entries."""
    vectors: dict[str, np.ndarray] = {}
    count = 0
    for count, (number, line) in enumerate(entries, start=1):
        if count <= FIRST_WORDS_KEPT or normal_form(_first_field(line)) in wanted_words:
            try:
                word, vector = _parse(line, size)
            except ValueError as error:
                raise error_at(name, number, f"{error}; mend or remove the line") from None
            vectors.setdefault(normal_form(word), vector)
    return vectors, count


def _first_field(line: str) -> str:
    """Spares splitting the hundreds of numbers of a word that is not kept."""
    match = FIELD.match(line)
    return match[0] if match else ""


def _parse(line: str, size: int) -> tuple[str, np.ndarray]:
    fields = FIELD.findall(line)
    word_fields = fields[:-size]
    # Some of GloVe's words hold spaces, as ". . ." does. A number before the numbers is more likely one too many.
    has_extra_number = len(word_fields) > 1 and _NUMBER.fullmatch(word_fields[-1]) is not None
    if not word_fields or has_extra_number:
        raise ValueError(f"expected a word and {size} numbers, found {len(fields) - 1} after {excerpt(fields[0])}")
    try:
        vector = np.array(fields[-size:], np.float64)
    except ValueError:
        vector = np.array([np.nan])
    if not (np.abs(vector) < _MAX_MAGNITUDE).all():
        raise ValueError(f"the vector of {excerpt(fields[0])} holds something that is not a finite number")
    return " ".join(word_fields), vector.astype(np.float32)


def _rescaled(table: Tensor) -> Tensor:
    """The table scaled to a root mean square of one half, unless it is all zeros."""
    root_mean_square = float(torch.linalg.vector_norm(table, dtype=torch.float64)) / table.numel() ** 0.5
    return table / (2 * root_mean_square) if root_mean_square > 0 else table
