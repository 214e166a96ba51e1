"""Twins of `formats.plain.read_pretokenized` and `formats.slash.write`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.text.formats.slash import NO_BREAKS
from torchhmm.text.gpu.text import BLANK, CR, LF, TAB, Spans, by_turns, lines_of, places_of


def read(data: Tensor) -> tuple[Spans, Tensor]:
    """The words, and how many each line has."""
    is_blank = pad((data == BLANK) | (data == LF) | (data == TAB) | (data == CR), (1, 1), value=True)
    starts, ends = places_of(is_blank[1:] != is_blank[:-1]).view(-1, 2).T.contiguous()
    words_so_far = torch.searchsorted(starts, lines_of(data).ends)
    return Spans(data, starts, ends), pad(words_so_far, (1, 0)).diff()


def write(words: Spans, lengths: Tensor, names: list[str], numbers: Tensor) -> Tensor:
    """Word i has the tag `names[numbers[i]]`."""
    tags = [name.translate(NO_BREAKS) for name in names]
    # What follows a word within a line; what follows a line's last; and an empty line.
    endings = Spans.of([*(f"/{tag} " for tag in tags), *(f"/{tag}\n" for tag in tags), "\n"], lengths.device)

    # An empty line counts as one empty word.
    items_so_far = lengths.clamp(min=1).cumsum(0)
    items = int(items_so_far[-1])
    lines = torch.repeat_interleave(lengths, output_size=len(numbers))
    places = torch.arange(len(numbers), device=lengths.device) + (lengths == 0).cumsum(0)[lines]
    is_last = places + 1 == items_so_far[lines]

    def among_items(values: Tensor, for_empty_line: int) -> Tensor:
        return places.new_full((items,), for_empty_line).index_copy_(0, places, values.long())

    item_words = Spans(words.data, among_items(words.starts, 0), among_items(words.ends, 0))
    item_endings = among_items((numbers + len(tags)).where(is_last, numbers), 2 * len(tags))
    return by_turns(item_words, endings.pick(item_endings)).joined()
