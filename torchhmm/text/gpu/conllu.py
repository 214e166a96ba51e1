"""Twins of `formats.conllu`'s reader and its `rewrite`, for text that keeps strictly to the format."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.text.formats.record import on_one_line
from torchhmm.text.gpu.text import BLANK, TAB, Spans, by_turns, first_bytes, lines_of, places_of

_HASH, _HYPHEN, _DOT, _ZERO, _ONE, _NINE = b"#-.019"
_TABS = 9
_MAX_ID_BYTES = 16


class Treebank(NamedTuple):
    words: Spans
    lengths: Tensor
    """[sentences]"""
    cells: Spans
    """Where each word's tag goes."""


def read(data: Tensor, column: int) -> Treebank | None:
    """None unless there are words, and every line is strict."""
    lines = lines_of(data)
    is_empty = lines.sizes == 0
    row_lines = places_of(~is_empty & (data[lines.starts] != _HASH))
    rows = lines.pick(row_lines)
    tabs = places_of(data == TAB)
    first_tabs = torch.searchsorted(tabs, rows.starts)
    if len(row_lines) == 0 or (torch.searchsorted(tabs, rows.ends) - first_tabs != _TABS).any():
        return None
    ids = Spans(data, rows.starts, tabs[first_tabs])
    is_word, is_other = _kinds_of(ids)
    word_rows = places_of(is_word)
    first_tabs = first_tabs[word_rows]
    words = Spans(data, tabs[first_tabs] + 1, tabs[first_tabs + 1])

    sentences = is_empty.cumsum(0)[row_lines[word_rows]]
    is_one = ((ids.sizes == 1) & (data[ids.starts] == _ONE))[word_rows]
    restarts = is_one[1:] & (sentences[1:] == sentences[:-1])
    is_loose = (words.sizes == 0) | (data[words.starts] == BLANK) | (data[words.ends - 1] == BLANK)
    if len(word_rows) == 0 or restarts.any() | is_loose.any() | ~(is_word | is_other).all():
        return None
    return Treebank(
        words=words,
        lengths=sentences.unique_consecutive(return_counts=True)[1],
        cells=Spans(data, tabs[first_tabs + column - 1] + 1, tabs[first_tabs + column]),
    )


def _kinds_of(ids: Spans) -> tuple[Tensor, Tensor]:
    """Whether each is a word's, such as 12; and whether it is a range's or an empty node's, such as 1-2 or 1.1."""
    sizes = ids.sizes.unsqueeze(1)
    characters = first_bytes(ids.data, ids.starts, _MAX_ID_BYTES)
    places = torch.arange(_MAX_ID_BYTES, device=sizes.device)
    digits = ((characters >= _ZERO) & (characters <= _NINE) & (places < sizes)).sum(1)
    inner_marks = (((characters == _HYPHEN) | (characters == _DOT)) & (places > 0) & (places < sizes - 1)).sum(1)
    return (digits > 0) & (digits == ids.sizes), (inner_marks == 1) & (digits + 1 == ids.sizes)


def rewrite(cells: Spans, names: list[str], numbers: Tensor) -> Tensor:
    """The text with `names[numbers[i]]` in cell i."""
    tags = Spans.of([*map(on_one_line, names), ""], numbers.device)
    untouched = Spans(cells.data, pad(cells.ends, (1, 0)), pad(cells.starts, (0, 1), value=len(cells.data)))
    return by_turns(untouched, tags.pick(pad(numbers, (0, 1), value=len(names)))).joined()
