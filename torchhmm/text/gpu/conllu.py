"""Twins of `formats.conllu`'s reader and its `rewrite`, for text that keeps strictly to the format."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.text.formats.record import on_one_line
from torchhmm.text.gpu.text import BLANK, TAB, Spans, by_turns, first_bytes, lines_of, places_of

_HASH, _HYPHEN, _DOT, _ZERO, _ONE, _NINE = b"#-.019"
_TABS_IN_ROW = 9
_MAX_ID_BYTES = 16


class Treebank(NamedTuple):
    """Where the words of a block of CoNLL-U lie."""

    words: Spans
    lengths: Tensor
    """[sentences]: how many words each has."""
    cells: Spans
    """Where each word's tag goes."""


def read(data: Tensor, column: int) -> Treebank | None:
    """None unless there are words, and every line is strict. The tags go in `column`, which counts from 0."""
    lines = lines_of(data)
    is_empty = lines.sizes == 0
    # A row is a line that is neither empty nor a comment.
    line_of_row = places_of(~is_empty & (data[lines.starts] != _HASH))
    rows = lines.pick(line_of_row)
    tabs = places_of(data == TAB)
    first_tabs = torch.searchsorted(tabs, rows.starts)
    if len(line_of_row) == 0:
        return None
    tab_counts = torch.searchsorted(tabs, rows.ends) - first_tabs
    if (tab_counts != _TABS_IN_ROW).any():
        return None

    ids = Spans(data=data, starts=rows.starts, ends=tabs[first_tabs])
    is_word, is_range_or_empty_node = _kinds_of(ids)
    row_of_word = places_of(is_word)
    if len(row_of_word) == 0:
        return None
    first_tabs = first_tabs[row_of_word]
    words = Spans(data=data, starts=tabs[first_tabs] + 1, ends=tabs[first_tabs + 1])

    sentence_of_word = is_empty.cumsum(0)[line_of_row[row_of_word]]
    has_id_one = ((ids.sizes == 1) & (data[ids.starts] == _ONE))[row_of_word]
    restarts = has_id_one[1:] & (sentence_of_word[1:] == sentence_of_word[:-1])
    is_empty_or_padded = (words.sizes == 0) | (data[words.starts] == BLANK) | (data[words.ends - 1] == BLANK)
    # Joined on the device, so that the host waits once.
    if restarts.any() | is_empty_or_padded.any() | ~(is_word | is_range_or_empty_node).all():
        return None
    _, lengths = sentence_of_word.unique_consecutive(return_counts=True)
    cells = Spans(data=data, starts=tabs[first_tabs + column - 1] + 1, ends=tabs[first_tabs + column])
    return Treebank(words=words, lengths=lengths, cells=cells)


def _kinds_of(ids: Spans) -> tuple[Tensor, Tensor]:
    """Whether each ID is a word's, such as 12; and whether it is a range's or an empty node's, such as 1-2 or 1.1."""
    sizes = ids.sizes.unsqueeze(1)
    characters = first_bytes(ids.data, ids.starts, _MAX_ID_BYTES)
    places = torch.arange(_MAX_ID_BYTES, device=sizes.device)
    is_digit = (characters >= _ZERO) & (characters <= _NINE) & (places < sizes)
    is_inner_mark = ((characters == _HYPHEN) | (characters == _DOT)) & (places > 0) & (places < sizes - 1)
    digits = is_digit.sum(1)
    is_word = (digits > 0) & (digits == ids.sizes)
    is_range_or_empty_node = (is_inner_mark.sum(1) == 1) & (digits + 1 == ids.sizes)
    return is_word, is_range_or_empty_node


def rewrite(cells: Spans, names: list[str], numbers: Tensor) -> Tensor:
    """The text with `names[numbers[i]]` in cell i."""
    # The text around the cells has one span more than they, so an empty tag follows the last.
    tags = Spans.of([*map(on_one_line, names), ""], numbers.device)
    padded_numbers = pad(numbers, (0, 1), value=len(names))
    around_cells = Spans(
        data=cells.data, starts=pad(cells.ends, (1, 0)), ends=pad(cells.starts, (0, 1), value=len(cells.data))
    )
    return by_turns(around_cells, tags.pick(padded_numbers)).joined()
