"""The kernels' steps over many bytes agree with Python's own bytes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

numba = pytest.importorskip("numba")

from torchhmm.text.cpu import conllu  # noqa: E402
from torchhmm.text.cpu.byte_arrays import matches  # noqa: E402

pytestmark = pytest.mark.slow
quick = settings(max_examples=100, deadline=None, derandomize=True)


@numba.njit
def tab_bits(data, start):
    return matches(data, start, 9)


@quick
@given(st.lists(st.sampled_from([9, 10, 137, 255]), min_size=60, max_size=140), st.integers(0, 60))
def test_each_bit_marks_its_byte(values, start):
    expected = sum(1 << offset for offset, value in enumerate(values[start : start + 64]) if value == 9)
    assert tab_bits(np.array(values, np.uint8), start) % 2**64 == expected


@quick
@given(
    st.lists(st.lists(st.integers(1, 70), min_size=9, max_size=9), min_size=1), st.sampled_from(["\n", "\r\n", "\r"])
)
def test_cells_are_found_wherever_a_block_of_bytes_ends(row_sizes, line_end):
    rows = [[str(number), *map(str.__mul__, "abcdefghi", sizes)] for number, sizes in enumerate(row_sizes, 1)]
    text = line_end.join(map("\t".join, rows))
    is_strict, spans, lengths, cells = conllu.read(np.frombuffer(text.encode(), np.uint8), 3)
    assert (is_strict, lengths.tolist()) == (True, [len(rows)])
    assert [text[start:stop] for start, stop in spans] == [row[1] for row in rows]
    assert [text[start:stop] for start, stop in cells] == [row[3] for row in rows]
