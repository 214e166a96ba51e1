"""Twins of `formats.plain.read_pretokenized` and `formats.slash.write`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.text.formats.slash import NO_BREAKS
from torchhmm.text.gpu.text import BLANK, CR, LF, TAB, Spans, by_turns, lines_of, places_of


def read(data: Tensor) -> tuple[Spans, Tensor]:
    """The words, and how many each line has."""
    is_blank = pad((data == BLANK) | (data == LF) | (data == TAB) | (data == CR), (1, 1), value=True)
    # Where blanks and other bytes meet, a word starts and ends by turns.
    edges = places_of(is_blank[1:] != is_blank[:-1])
    starts, ends = edges.view(-1, 2).T.contiguous()
    words_so_far = torch.searchsorted(starts, lines_of(data).ends)
    return Spans(data, starts, ends), pad(words_so_far, (1, 0)).diff()


def write(words: Spans, lengths: Tensor, names: list[str], numbers: Tensor) -> Tensor:
    """The bytes of `word/TAG` lines with `lengths` words each, in which word i has the tag `names[numbers[i]]`."""
    device = lengths.device
    tags = [name.translate(NO_BREAKS) for name in names]
    # What follows a word within a line; what follows a line's last; and an empty line.
    endings = Spans.of([*(f"/{tag} " for tag in tags), *(f"/{tag}\n" for tag in tags), "\n"], device)
    empty_line_ending = 2 * len(tags)

    # The output is a row of items, each a word and its ending. An empty line is one item, whose word is empty.
    items_so_far = lengths.clamp(min=1).cumsum(0)
    item_count = int(items_so_far[-1])
    line_of_word = torch.repeat_interleave(lengths, output_size=len(numbers))
    empty_lines_so_far = (lengths == 0).cumsum(0)
    item_of_word = torch.arange(len(numbers), device=device) + empty_lines_so_far[line_of_word]
    is_last_in_line = item_of_word + 1 == items_so_far[line_of_word]
    word_endings = (numbers + len(tags)).where(is_last_in_line, numbers)

    def for_items(word_values: Tensor, empty_line_value: int) -> Tensor:
        item_values = item_of_word.new_full((item_count,), empty_line_value)
        return item_values.index_copy_(0, item_of_word, word_values.long())

    item_words = Spans(data=words.data, starts=for_items(words.starts, 0), ends=for_items(words.ends, 0))
    item_endings = endings.pick(for_items(word_endings, empty_line_ending))
    return by_turns(item_words, item_endings).joined()
