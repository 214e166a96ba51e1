import pytest
import torch

from torchhmm.tagging.transformer.windows import cut_into_windows


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 20])
def test_every_piece_has_a_home_in_its_own_sentence_with_context_on_both_sides(size):
    lengths = torch.arange(1, 50)
    windows = cut_into_windows(lengths, size)
    assert 1 <= windows.lengths.min() <= windows.lengths.max() == size
    starts = windows.starts[windows.homes].tolist()
    ends = (windows.starts + windows.lengths)[windows.homes].tolist()
    first = 0
    for length in lengths.tolist():
        stop = first + length
        for piece in range(first, stop):
            assert first <= starts[piece] <= max(piece - size // 4, first)
            assert min(piece + 1 + size // 4, stop) <= ends[piece] <= stop
        first = stop


def test_a_sentence_that_fits_is_one_window():
    windows = cut_into_windows(torch.tensor([8, 3, 9]), 8)
    assert (windows.starts.tolist(), windows.lengths.tolist()) == ([0, 8, 11, 15], [8, 3, 8, 5])
