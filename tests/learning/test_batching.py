"""Batching by length: every sequence is in exactly one batch, whole, and beside sequences of like length."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from torchhmm.learning.batching import group_by_length, length_batches, pad_group, pad_in_groups
from torchhmm.learning.seeds import seeded

CPU = torch.device("cpu")
budgets = st.integers(1, 60)


def lengths_from(shortest, min_size=0):
    lists = st.lists(st.integers(shortest, 20), min_size=min_size, max_size=80)
    return lists.map(lambda lengths: torch.tensor(lengths, dtype=torch.int64))


def assert_each_sequence_is_one_row(groups, lengths):
    rows = []
    for group in groups:
        assert group.mask.sum(1).tolist() == group.lengths.tolist()
        assert group.mask[:, -1].any()
        assert not group.positions[~group.mask].any()
        rows += [row[:length].tolist() for row, length in zip(group.positions, group.lengths, strict=True)]
    sequences = torch.arange(int(lengths.sum())).split(lengths.tolist())
    assert sorted(rows) == [sequence.tolist() for sequence in sequences if len(sequence)]


@given(lengths=lengths_from(0), budget=budgets)
def test_groups_come_longest_first_and_are_as_full_as_the_budget_allows(lengths, budget):
    groups = [rows.tolist() for rows in group_by_length(lengths, budget)]
    not_empty = [index for index, length in enumerate(lengths) if length > 0]
    assert [index for rows in groups for index in rows] == sorted(not_empty, key=lambda index: -lengths[index])
    for rows in groups:
        assert len(rows) == 1 or len(rows) * lengths[rows[0]] <= budget
    for rows in groups[:-1]:
        assert (len(rows) + 1) * lengths[rows[0]] > budget


def test_a_rows_cost_may_be_other_than_its_length():
    lengths = torch.tensor([2, 4, 0, 2, 3, 2])
    groups = group_by_length(lengths, 18, row_cost=lambda waiting: int(lengths[waiting[0]]) ** 2)
    assert [rows.tolist() for rows in groups] == [[1], [4, 0], [3, 5]]


def test_a_padded_group_points_at_position_0_in_its_padding():
    group = pad_group(torch.tensor([5, 2]), torch.tensor([1, 3]), CPU)
    assert group.positions.tolist() == [[5, 0, 0], [2, 3, 4]]
    assert group.mask.tolist() == [[True, False, False], [True, True, True]]


@given(lengths=lengths_from(0), budget=budgets)
def test_padded_groups_hold_every_sequence_once(lengths, budget):
    assert_each_sequence_is_one_row(pad_in_groups(lengths, budget, CPU), lengths)


def test_padding_on_a_gpu_makes_nobody_wait(standin):
    lengths = torch.tensor([3, 0, 1, 4])
    groups = []
    assert standin.cost(lambda: groups.extend(pad_in_groups(lengths, 8, torch.device("standin")))).waits == 0
    for group, expected in zip(groups, pad_in_groups(lengths, 8, CPU), strict=True):
        assert group.lengths.is_cpu
        torch.testing.assert_close(group, expected, check_device=False)


@given(lengths=lengths_from(1, min_size=1), budget=budgets)
def test_an_epochs_batches_hold_every_sequence_once(lengths, budget):
    with seeded(0, 1, CPU):
        batches = length_batches(lengths, budget)
    assert_each_sequence_is_one_row(batches, lengths)
    for batch in batches:
        assert batch.lengths.sum() < budget + batch.lengths.max()


def test_training_batches_follow_the_seed_and_waste_little_on_padding():
    lengths = torch.arange(2000) % 40 + 1

    def draw(seed):
        with seeded(seed, 1, CPU):
            return length_batches(lengths, 400)

    def first_positions(batches):
        return [batch.positions[:, 0].tolist() for batch in batches]

    assert first_positions(draw(0)) == first_positions(draw(0)) != first_positions(draw(1))
    assert sum(batch.mask.numel() for batch in draw(0)) < 1.2 * lengths.sum()


def test_little_data_is_still_cut_into_many_batches():
    with seeded(0, 1, CPU):
        assert len(length_batches(torch.full((200,), 5), 10_000)) >= 50
