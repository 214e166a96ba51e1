"""Pretrained word vectors in the text formats of GloVe and word2vec."""

import os
import re
from collections.abc import Iterable
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.storage.errors import InputError, error_at, excerpt
from torchhmm.storage.text import PathLike, TextFile
from torchhmm.tagging.options import MAX_LAYER_SIZE
from torchhmm.text.formats.tables import BLANKS, FIELD
from torchhmm.text.words import normal_form

# The files list their commonest words first. Later words are kept only if the training data has them.
FIRST_WORDS_KEPT = 100_000

_HEADER = re.compile(r"([0-9]{1,18})[ \t]+([0-9]{1,18})")


class Vectors(NamedTuple):
    words: list[str]
    table: Tensor
    """[len(words), D] float16, scaled as a whole to a root mean square of one half."""


def no_vectors() -> Vectors:
    return Vectors([], torch.zeros(0, 0, dtype=torch.float16))


def read_vectors(path: PathLike, training_words: Iterable[str], encoding: str | None = None) -> Vectors:
    """A word and its numbers on each line. word2vec's files open with the number of words and their size."""
    name = os.fspath(path)
    if not os.path.isfile(name):
        raise InputError(f"{name}: no such file of vectors; check the path")
    if name.endswith(".bin"):
        raise InputError(f"{name}: binary vectors cannot be read; save them as text")
    stripped = (line.strip(BLANKS) for line in TextFile(name, encoding).lines())
    lines = ((number, line) for number, line in enumerate(stripped, start=1) if line)
    opening = list(islice(lines, 2))
    header = _HEADER.fullmatch(opening[0][1]) if len(opening) == 2 else None
    if header and int(header[2]) == 1 and len(FIELD.findall(opening[1][1])) != 2:
        header = None
    if not opening:
        raise InputError(f"{name}: the file holds no vectors; check the path")
    size = int(header[2]) if header else len(FIELD.findall(opening[0][1])) - 1
    if not 1 <= size <= MAX_LAYER_SIZE:
        message = f"expected a word and 1 to {MAX_LAYER_SIZE:,} numbers, found {excerpt(opening[0][1])}; check the file"
        raise error_at(name, opening[0][0], message)

    wanted = {form for word in training_words for form in (word, word.lower())}
    rows: dict[str, np.ndarray] = {}
    count = 0
    for count, (number, line) in enumerate(chain(opening[bool(header) :], lines), start=1):
        if count <= FIRST_WORDS_KEPT or normal_form(FIELD.match(line)[0]) in wanted:  # type: ignore[index]
            try:
                word, vector = _parse(line, size)
            except ValueError as error:
                raise error_at(name, number, f"{error}; mend or remove the line") from None
            rows.setdefault(normal_form(word), vector)
    if header and count != int(header[1]):
        raise error_at(
            name, opening[0][0], f"the header promises {header[1]} words, but {count} follow; copy the file again"
        )
    table = torch.from_numpy(np.stack(list(rows.values())))
    spread = float(torch.linalg.vector_norm(table, dtype=torch.float64)) / table.numel() ** 0.5
    return Vectors(list(rows), (table / (2 * spread or 1)).half())


def _parse(line: str, size: int) -> tuple[str, np.ndarray]:
    fields = FIELD.findall(line)
    # Some of GloVe's words hold spaces, as ". . ." does. A number before the numbers is more likely one too many.
    if len(fields) <= size or (
        len(fields) > size + 1 and re.fullmatch(r"-?\d*\.\d+(e[-+]?\d+)?|-?\d+", fields[-size - 1])
    ):
        raise ValueError(f"expected a word and {size} numbers, found {len(fields) - 1} after {excerpt(fields[0])}")
    try:
        vector = np.array(fields[-size:], np.float64)
    except ValueError:
        vector = np.array([np.nan])
    if not (np.abs(vector) < 1e30).all():
        raise ValueError(f"the vector of {excerpt(fields[0])} holds something that is not a finite number")
    return " ".join(fields[:-size]), vector.astype(np.float32)
