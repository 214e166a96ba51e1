import numpy as np
import torch

from torchhmm.speech.training.clustering import grow


def test_a_tree_takes_the_likeliest_splits_first():
    values = torch.tensor([-3.0, -3.2, 1.0, 1.1, 3.0, 3.1])
    statistics = 10 * torch.stack([torch.ones(6), torch.ones(6), values, values**2 + 0.1], 1)[:, None]
    answers = np.array([[1, 0, 1, 0, 1, 0], [0, 0, 0, 0, 1, 1], [1, 1, 0, 0, 0, 0]], bool).T
    two_leaves = grow(statistics, answers, min_frames=1, max_leaves=2)
    assert two_leaves.leaves(answers).flatten().tolist() == [1, 1, 0, 0, 0, 0]
    unlimited = grow(statistics, answers, min_frames=1, max_leaves=None)
    _, sizes = unlimited.leaves(answers).flatten().unique_consecutive(return_counts=True)
    assert sizes.tolist() == [2, 2, 2]
    assert grow(statistics, answers, min_frames=31, max_leaves=9).leaf_count == 1
