"""The expected counts of G grammars with K sub-symbols each, and how they are saved."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhmm.parsing.learned.treebank_model import TreebankModel
from torchhmm.storage.model_file import ModelFile

# Smaller counts are not saved.
_LEAST_COUNT = 3e-3


class LatentCounts(NamedTuple):
    rules: Tensor
    """[rules, K, K, K, G], by right child, left child and parent. A unary rule uses only right child 0."""
    words: Tensor
    """[cells of the lexicon's counts, K, G]"""

    @classmethod
    def from_file(cls, file: ModelFile, base: TreebankModel) -> "LatentCounts":
        options = base.treebank.options
        words_shape = (len(base.lexicon.counts.cells), options.substates, options.grammars)
        return cls(rules=_unpack(file, "rules", rules_shape(base)), words=_unpack(file, "words", words_shape))

    def arrays(self) -> dict[str, np.ndarray]:
        return _pack("rules", self.rules) | _pack("words", self.words)

    def as_saved(self) -> "LatentCounts":
        """On the CPU, and rounded as in a file, so that saving and loading change no answer."""
        return LatentCounts(rules=_rounded(self.rules), words=_rounded(self.words))


def rules_shape(base: TreebankModel) -> tuple[int, ...]:
    """That of `LatentCounts.rules`, once the symbols are fully split."""
    options = base.treebank.options
    return base.treebank.first_tag, options.substates, options.substates, options.substates, options.grammars


def _rounded(counts: Tensor) -> Tensor:
    roots = counts.masked_fill(counts < _LEAST_COUNT, 0).sqrt().half()
    return roots.float().square().cpu()


def _pack(name: str, counts: Tensor) -> dict[str, np.ndarray]:
    """A bit for each count, and the square roots of those that are not zero: float16 could not hold the largest."""
    flat = counts.cpu().numpy().ravel()
    is_present = flat > 0
    return {
        f"latent.{name}.present": np.packbits(is_present),
        f"latent.{name}.roots": np.sqrt(flat[is_present]).astype(np.float16),
    }


def _unpack(file: ModelFile, name: str, shape: tuple[int, ...]) -> Tensor:
    size = math.prod(shape)
    bits = file.array(f"latent.{name}.present", np.uint8, (size + 7) // 8)
    is_present = np.unpackbits(bits, count=size).view(bool)
    roots = file.array(f"latent.{name}.roots", np.float16, int(is_present.sum()))
    counts = np.zeros(size, np.float32)
    counts[is_present] = np.square(roots, dtype=np.float32)
    return torch.from_numpy(counts).view(shape)
