"""Grows the decision trees that tie the states of contexts (Odell 1995), by the best gain in likelihood."""

import heapq
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.speech.training.products import exact_product
from torchhmm.speech.training.statistics import MIN_COUNT, feature_count, frame_counts, gaussians_of, present_counts
from torchhmm.speech.trees import LEAF, Trees

# When a number of leaves is asked for, a split need only gain this much.
_MIN_GAIN = 1e-3


class _Split(NamedTuple):
    """The best way to split a leaf. Splits sort by their first two fields: best first, and oldest among equals."""

    negated_gain: float
    node: int
    root: int
    question: int
    members: Tensor
    """The contexts that reach the leaf."""


def grow(statistics: Tensor, answers: ndarray, min_frames: float, max_leaves: int | None) -> Trees:
    """One tree for each of R roots. The leaf that gains most, in any of the trees, is always split next.

    Args:
        statistics: [contexts, R, 2 + 2 F].
        answers: [contexts, questions] bool.
        min_frames: no split may leave a child with fewer frames.
        max_leaves: in all the trees together. With None, growth stops by minimum description length.
    """
    table = torch.from_numpy(np.ascontiguousarray(answers)).to(statistics.device)
    roots = statistics.shape[1]
    min_gain = _MIN_GAIN if max_leaves else _description_length(statistics)
    nodes: list[list[int]] = []
    splits: list[_Split] = []

    def add_leaf(root: int, members: Tensor) -> None:
        node = len(nodes)
        nodes.append([LEAF, 0, 0])
        questions, gains = _gains(statistics[members, root], table[members], min_frames)
        if len(gains) == 0:
            return
        gain, best = gains.max(0)
        if gain > min_gain:
            question = int(questions[best])
            split = _Split(negated_gain=-float(gain), node=node, root=root, question=question, members=members)
            heapq.heappush(splits, split)

    for root in range(roots):
        add_leaf(root, torch.arange(len(table), device=table.device))
    leaf_count = roots
    while splits and leaf_count < (max_leaves or math.inf):
        split = heapq.heappop(splits)
        nodes[split.node] = [split.question, len(nodes), len(nodes) + 1]
        says_yes = table[split.members, split.question]
        add_leaf(split.root, split.members[~says_yes])
        add_leaf(split.root, split.members[says_yes])
        leaf_count += 1
    return Trees.with_numbered_leaves(nodes, roots)


def _description_length(statistics: Tensor) -> float:
    """What one more leaf costs to describe, and so what a split must gain (Shinoda and Watanabe 2000)."""
    frames_per_tree = float(frame_counts(statistics).sum()) / statistics.shape[1]
    return feature_count(statistics) * math.log(max(frames_per_tree, 2))


def _gains(statistics: Tensor, answers: Tensor, min_frames: float) -> tuple[Tensor, Tensor]:
    """The questions that divide a leaf's n contexts, and what each gains; -inf if it leaves a child too few frames.

    `statistics` are [n, 2 + 2 F], and `answers` [n, questions].
    """
    # Most questions no longer divide a small leaf.
    questions = (answers.any(0) & ~answers.all(0)).nonzero().squeeze(1)
    whole = statistics.sum(0)
    yes = exact_product(answers[:, questions].T, statistics)
    no = whole - yes
    gains = _log_likelihood(yes) + _log_likelihood(no) - _log_likelihood(whole)
    is_too_small = frame_counts(yes).minimum(frame_counts(no)) < min_frames
    return questions, gains.masked_fill_(is_too_small, -math.inf)


def _log_likelihood(statistics: Tensor) -> Tensor:
    """Up to a constant. Whether a feature is present, as F0 is only in voiced frames, is a coin toss."""
    frames = frame_counts(statistics).clamp(min=MIN_COUNT)
    present = present_counts(statistics).clamp(min=0)
    absent = (frames - present).clamp(min=0)
    of_presence = torch.xlogy(present, present / frames) + torch.xlogy(absent, absent / frames)
    log_determinants = gaussians_of(statistics).variances.log().sum(-1)
    return of_presence - present / 2 * log_determinants
