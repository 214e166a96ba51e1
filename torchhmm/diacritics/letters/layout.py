"""Ranges that lie one after another, such as the letters of words, as padded batches on the device."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchhmm.diacritics.writing.ranges import starts_of
from torchhmm.ops.transfer import send


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    return send(torch.from_numpy(np.ascontiguousarray(array)), device)


class WordLayout:
    """Moves values between the M letters of n words, which lie one after another, and a padded batch [n, T].

    It does the same for the words of lines.
    """

    def __init__(self, lengths: np.ndarray, device: torch.device) -> None:
        mask = np.arange(lengths.max()) < lengths[:, None]
        self.lengths = torch.from_numpy(lengths)
        """[n], on the CPU."""
        self.owners = upload(mask.nonzero()[0], device)
        """[M]: each letter's word."""
        self._cells = upload(np.flatnonzero(mask), device)
        self._shape = mask.shape

    def pad(self, scores: Tensor) -> Tensor:
        """[M, K] → [n, T, K]"""
        word_count, longest = self._shape
        padded = scores.new_zeros(word_count * longest, scores.shape[1])
        return padded.index_copy_(0, self._cells, scores).unflatten(0, self._shape)

    def unpad(self, padded: Tensor) -> Tensor:
        """[n, T, ...] → [M, ...]"""
        return padded.flatten(0, 1).index_select(0, self._cells)

    def sum_letters(self, values: Tensor) -> Tensor:
        """[M, H] → [n, H]. Unlike `index_add_` on a GPU, it adds in a fixed order."""
        letters = torch.arange(len(values), device=values.device)
        starts = upload(starts_of(self.lengths.numpy()), values.device)
        return embedding_bag(letters, values, starts, mode="sum")
