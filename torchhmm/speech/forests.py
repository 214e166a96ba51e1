"""Forests: several differently grown trees for each state, whose leaves are averaged (Breiman 2001)."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchhmm.speech.trees import Trees
from torchhmm.storage.model_file import ModelFile


class Forest(NamedTuple):
    """Trees that predict F values for each of a phone's R places, such as its five states.

    Tree number t serves place t mod R. A leaf's values are kept as small integers, so that many trees fit in a file.
    """

    trees: Trees
    places: int
    codes: ndarray
    """[leaves, F] integers. A code stands for `centre + step * code`."""
    centre: ndarray
    """[F] float32"""
    step: ndarray
    """[F] float32"""

    @classmethod
    def rounded(cls, trees: Trees, places: int, values: Tensor, code_type: type[np.signedinteger]) -> "Forest":
        """From the leaves' `values` [leaves, F]. The codes of each feature span the range of its values."""
        lowest, highest = values.float().aminmax(dim=0)
        centre = (lowest + highest) / 2
        step = ((highest - lowest) / 2 / np.iinfo(code_type).max).clamp(min=1e-6)
        codes = ((values - centre) / step).round().numpy().clip(-np.iinfo(code_type).max, np.iinfo(code_type).max)
        return cls(trees=trees, places=places, codes=codes.astype(code_type), centre=centre.numpy(), step=step.numpy())

    def predict(self, answers: ndarray) -> Tensor:
        """[phones × R, F], from `answers` [phones, questions]."""
        leaves = leaves_by_place(self.trees, self.places, answers).numpy()
        return torch.from_numpy(self.centre + self.step * self.codes[leaves].mean(1, dtype=np.float32))

    def arrays(self, name: str) -> dict[str, ndarray]:
        return {
            f"{name}.roots": np.array([self.trees.roots], np.int32),
            f"{name}.splits": self.trees.splits(),
            f"{name}.codes": self.codes,
            f"{name}.centre": self.centre,
            f"{name}.step": self.step,
        }

    @classmethod
    def from_file(
        cls, file: ModelFile, name: str, places: int, features: int, code_type: type[np.signedinteger]
    ) -> "Forest":
        roots = int(file.array(f"{name}.roots", np.int32, 1)[0])
        splits = file.array(f"{name}.splits", np.int32, None, 2)
        if roots < 1 or roots % places:
            raise ValueError(f"{name} has the wrong number of trees")
        codes = file.array(f"{name}.codes", code_type, roots + len(splits), features)
        centre = file.array(f"{name}.centre", np.float32, features)
        step = file.array(f"{name}.step", np.float32, features)
        return cls(trees=Trees.from_splits(splits, roots), places=places, codes=codes, centre=centre, step=step)


def leaves_by_place(trees: Trees, places: int, answers: ndarray) -> Tensor:
    """[phones × R, trees / R]: the leaves that are averaged for each place of each phone."""
    return trees.leaves(answers).unflatten(1, (-1, places)).mT.flatten(0, 1)
