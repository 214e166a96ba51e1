"""Decision trees, which lead each phone to a leaf by its answers to questions about its context."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

LEAF = -1
"""What a leaf has in place of a question."""

# The columns of a node. A leaf has no children, and keeps its number where the child for "no" would be.
_QUESTION = 0
_NO = 1
_YES = 2
_LEAF_NUMBER = _NO


class Trees(NamedTuple):
    """Several trees in one table. The first nodes are the roots, and a node's children come after it."""

    nodes: ndarray
    """[nodes, 3] int32: a question and the nodes for no and yes; or `LEAF`, the leaf's number and 0."""
    roots: int

    @classmethod
    def with_numbered_leaves(cls, nodes: list[list[int]], roots: int) -> "Trees":
        """Numbers the leaves among `nodes` in order."""
        trees = cls(nodes=np.array(nodes, np.int32), roots=roots)
        trees.nodes[trees.is_leaf, _LEAF_NUMBER] = np.arange(trees.leaf_count)
        return trees

    @classmethod
    def from_splits(cls, splits: ndarray, roots: int) -> "Trees":
        """From [n, 2] rows of a node and its question, in the order of splitting. Each row adds two nodes."""
        parents, questions = splits.T
        first_children = roots + 2 * np.arange(len(splits))
        are_earlier_nodes = ((parents >= 0) & (parents < first_children)).all()
        if not are_earlier_nodes or len(np.unique(parents)) < len(parents) or (questions < 0).any():
            raise ValueError("a tree is malformed")
        trees = cls(nodes=np.zeros((roots + 2 * len(splits), 3), np.int32), roots=roots)
        trees.nodes[:, _QUESTION] = LEAF
        trees.nodes[parents] = np.stack([questions, first_children, first_children + 1], 1)
        trees.nodes[trees.is_leaf, _LEAF_NUMBER] = np.arange(trees.leaf_count)
        return trees

    def splits(self) -> ndarray:
        """What `from_splits` was given, which takes a third of the room of the nodes."""
        parents = np.flatnonzero(~self.is_leaf)
        parents = parents[self.nodes[parents, _NO].argsort()]
        return np.stack([parents, self.nodes[parents, _QUESTION]], 1).astype(np.int32)

    @property
    def is_leaf(self) -> ndarray:
        """[nodes] bool"""
        return self.nodes[:, _QUESTION] == LEAF

    @property
    def leaf_count(self) -> int:
        return int(self.is_leaf.sum())

    @property
    def questions(self) -> ndarray:
        """The question of each node that is not a leaf."""
        return self.nodes[~self.is_leaf, _QUESTION]

    def leaves(self, answers: ndarray) -> Tensor:
        """[contexts, roots]: the leaf that each context reaches in each tree, by `answers` [contexts, questions]."""
        contexts = np.arange(len(answers))[:, None]
        places = np.tile(np.arange(self.roots), (len(answers), 1))
        while True:
            asked = self.nodes[places, _QUESTION]
            is_at_leaf = asked == LEAF
            if is_at_leaf.all():
                return torch.from_numpy(self.nodes[places, _LEAF_NUMBER].astype(np.int64))
            branches = np.where(answers[contexts, asked], _YES, _NO)
            places = np.where(is_at_leaf, places, self.nodes[places, branches])

    def renumbered(self, kept_questions: ndarray) -> "Trees":
        """The same trees, for a list that holds only the questions whose sorted numbers are `kept_questions`."""
        nodes = self.nodes.copy()
        nodes[~self.is_leaf, _QUESTION] = kept_questions.searchsorted(self.questions)
        return Trees(nodes=nodes, roots=self.roots)

    def check(self, question_count: int) -> None:
        """Raises ValueError unless every walk from a root ends at a leaf, and the leaves are numbered from 0."""
        parents = np.flatnonzero(~self.is_leaf)[:, None]
        children = self.nodes[parents, [_NO, _YES]]
        is_sound = (
            len(self.nodes) >= self.roots
            and ((self.questions >= 0) & (self.questions < question_count)).all()
            and ((children > parents) & (children < len(self.nodes))).all()
            and sorted(self.nodes[self.is_leaf, _LEAF_NUMBER]) == list(range(self.leaf_count))
        )
        if not is_sound:
            raise ValueError("a tree is malformed")
