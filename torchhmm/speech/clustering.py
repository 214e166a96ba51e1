"""Decision trees that tie the states of contexts (Odell 1995), grown by the best gain in likelihood."""

import heapq
import math
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.ops.numerics import exact_product

VARIANCE_FLOOR = 0.01
"""As a share of the variance of all the data."""


class Trees(NamedTuple):
    """The first nodes are the roots. A node's children follow it."""

    nodes: ndarray
    """[nodes, 3] int32: a question and the nodes for no and yes; or -1, a leaf's number and 0."""
    roots: int

    @property
    def leaf_count(self) -> int:
        return int((self.nodes[:, 0] < 0).sum())

    def leaves(self, answers: ndarray) -> Tensor:
        """[contexts, roots], from `answers` [contexts, questions]."""
        places, rows = np.tile(np.arange(self.roots), (len(answers), 1)), np.arange(len(answers))[:, None]
        while ((asked := self.nodes[places, 0]) >= 0).any():
            places = np.where(asked >= 0, self.nodes[places, 1 + answers[rows, asked]], places)
        return torch.from_numpy(self.nodes[places, 1].astype(np.int64))

    def check(self, questions: int) -> None:
        asked, is_leaf = self.nodes[:, 0], self.nodes[:, 0] < 0
        children, numbers = self.nodes[~is_leaf, 1:], np.flatnonzero(~is_leaf)[:, None]
        is_sound = len(asked) >= self.roots and (asked < questions).all() and (asked >= -1).all()
        if (
            not is_sound
            or not ((children > numbers) & (children < len(asked))).all()
            or sorted(self.nodes[is_leaf, 1]) != list(range(self.leaf_count))
        ):
            raise ValueError("a tree is malformed")


def gaussians(statistics: Tensor) -> tuple[Tensor, Tensor]:
    """Means and variances of standardised features, from [..., 2 + 2 F]: all frames, present ones, sums and squares."""
    sums, squares = (statistics[..., 2:] / statistics[..., 1:2].clamp(min=1e-3)).chunk(2, -1)
    return sums, (squares - sums.square()).clamp(min=VARIANCE_FLOOR)


def shrunk_means(trees: Trees, statistics: Tensor, frames: float) -> Tensor:
    """[leaves, F] from the leaves' statistics. Each split moves the mean only by n / (n + frames) of the way."""
    nodes, is_leaf = trees.nodes.tolist(), torch.from_numpy(trees.nodes[:, 0] < 0)
    totals = statistics.new_zeros(len(nodes), statistics.shape[1])
    for number, (question, no, yes) in reversed(list(enumerate(nodes))):
        totals[number] = statistics[no] if question < 0 else totals[no] + totals[yes]
    plain, trust = gaussians(totals)[0], totals[:, :1] / (totals[:, :1] + frames)
    means = plain.clone()
    for number, (question, *children) in enumerate(nodes):
        if question >= 0:
            means[children] = means[number] + trust[children] * (plain[children] - plain[number])
    return means[is_leaf]


def _log_likelihood(statistics: Tensor) -> Tensor:
    """Up to a constant. Whether a feature is present, as F0 is only in voiced frames, is a coin toss."""
    frames, present = statistics[..., 0].clamp(min=1e-3), statistics[..., 1].clamp(min=0)
    absent = (frames - present).clamp(min=0)
    return (
        torch.xlogy(present, present / frames)
        + torch.xlogy(absent, absent / frames)
        - present / 2 * gaussians(statistics)[1].log().sum(-1)
    )


def grow(statistics: Tensor, answers: ndarray, least_frames: float, most_leaves: int | None) -> Trees:
    """One tree for each of R roots, from `statistics` [contexts, R, 2 + 2 F].

    With no `most_leaves`, growth stops by minimum description length (Shinoda and Watanabe 2000).
    """
    table, order = torch.from_numpy(np.ascontiguousarray(answers)).to(statistics.device), count()
    roots, nodes = statistics.shape[1], list[list[int]]()
    heap: list[tuple[float, int, int, int, int, Tensor]] = []
    least_gain = (
        1e-3
        if most_leaves
        else (statistics.shape[2] - 2) / 2 * math.log(max(float(statistics[..., 0].sum()) / roots, 2))
    )

    def add_node(root: int, members: Tensor) -> None:
        nodes.append([-1, 0, 0])
        own, said = statistics[members, root], table[members]
        # Most questions no longer divide a small node.
        useful = (said.any(0) & ~said.all(0)).nonzero().squeeze(1)
        yes, whole = exact_product(said[:, useful].T, own), own.sum(0)
        gains = _log_likelihood(yes) + _log_likelihood(whole - yes) - _log_likelihood(whole)
        gains.masked_fill_(yes[:, 0].minimum(whole[0] - yes[:, 0]) < least_frames, -math.inf)
        if len(gains) and gains.max() > least_gain:
            heapq.heappush(
                heap, (-float(gains.max()), next(order), len(nodes) - 1, root, int(useful[gains.argmax()]), members)
            )

    for root in range(roots):
        add_node(root, torch.arange(len(table), device=table.device))
    while heap and (len(nodes) + roots) // 2 < (most_leaves or math.inf):
        _, _, node, root, question, members = heapq.heappop(heap)
        nodes[node] = [question, len(nodes), len(nodes) + 1]
        for answer in (False, True):
            add_node(root, members[table[members, question] == answer])
    grown = np.array(nodes, np.int32)
    grown[grown[:, 0] < 0, 1] = np.arange((grown[:, 0] < 0).sum())
    return Trees(grown, roots)
