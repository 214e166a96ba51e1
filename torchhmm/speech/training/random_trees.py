"""Grows the trees of a forest, by least squares. Each split may choose only among a random share of the questions.

The work is many small steps, so it is done on the CPU, whatever the training device.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchhmm.speech.trees import Trees

_QUESTION_SHARE = 0.3
# A small set of questions is nearly all offered, or a tree could miss the only one that matters.
_MIN_QUESTIONS = 16
_MIN_GAIN = 1e-3


class Targets(NamedTuple):
    """What the trees are to predict at each of a phone's R places."""

    counts: ndarray
    """[phones, R]: how many observations there are."""
    sums: ndarray
    """[phones, R, F]: their sum, scaled so that an error counts equally in every feature."""


class _Split(NamedTuple):
    """The best way to split a leaf. Splits sort by their first two fields: best first, and oldest among equals."""

    negated_gain: float
    node: int
    place: int
    question: int
    members: ndarray
    """The phones that reach the leaf."""


def grow_forest(targets: Targets, answers: ndarray, *, size: int, min_count: float, max_leaves: int) -> Trees:
    """`size` trees for each place. The seed is fixed, so the same data gives the same forest.

    Args:
        targets: what to predict.
        answers: [phones, questions] bool.
        size: how many trees are averaged.
        min_count: no split may leave a child with fewer observations.
        max_leaves: in all the trees together. The leaf that gains most, in any of them, is always split next.
    """
    random = np.random.default_rng(0)
    answers = np.ascontiguousarray(answers)
    by_place = np.concatenate([targets.counts[..., None], targets.sums], 2).swapaxes(0, 1).astype(np.float32, "C")
    roots = size * len(by_place)
    candidates: list[_Split] = []

    def consider(node: int, place: int, members: ndarray) -> None:
        gain, question = _best_question(by_place[place, members], answers[members], min_count, random)
        if gain > _MIN_GAIN:
            heapq.heappush(candidates, _Split(-gain, node=node, place=place, question=question, members=members))

    for root in range(roots):
        consider(root, root % len(by_place), np.arange(len(answers)))
    splits: list[tuple[int, int]] = []
    while candidates and roots + len(splits) < max_leaves:
        split = heapq.heappop(candidates)
        says_yes = answers[split.members, split.question]
        first_child = roots + 2 * len(splits)
        consider(first_child, split.place, split.members[~says_yes])
        consider(first_child + 1, split.place, split.members[says_yes])
        splits.append((split.node, split.question))
    return Trees.from_splits(np.array(splits, np.int32).reshape(-1, 2), roots)


def _best_question(
    statistics: ndarray, answers: ndarray, min_count: float, random: np.random.Generator
) -> tuple[float, int]:
    """How much a leaf's squared error can fall, and by which question. `statistics` [n, 1 + F] are counts and sums."""
    whole = statistics.sum(0)
    if whole[0] < 2 * min_count:
        return 0.0, 0
    dividing = np.flatnonzero(answers.any(0) & ~answers.all(0))
    offered = random.permutation(dividing)[: max(round(_QUESTION_SHARE * len(dividing)), _MIN_QUESTIONS)]
    yes = answers[:, offered].T.astype(np.float32) @ statistics
    is_allowed = np.minimum(yes[:, 0], whole[0] - yes[:, 0]) >= min_count
    if not is_allowed.any():
        return 0.0, 0
    yes = yes[is_allowed]
    yes_counts = yes[:, 0]
    surplus = yes[:, 1:] - yes_counts[:, None] * (whole[1:] / whole[0])
    gains = np.square(surplus).sum(1) * (1 / yes_counts + 1 / (whole[0] - yes_counts))
    best = gains.argmax()
    return float(gains[best]), int(offered[is_allowed][best])
