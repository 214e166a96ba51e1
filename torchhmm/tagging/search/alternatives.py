"""The k best taggings of a batch's sentences, and every tag's probability, from any kind of model's lattice."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchhmm.ops.backend import Backend
from torchhmm.ops.lattice import candidate_counts, lattice_kbest, lattice_marginals
from torchhmm.ops.segments import expand
from torchhmm.tagging.model import TagLattice


class Tagging(NamedTuple):
    """One way to tag a sentence."""

    tags: list[str]
    log_prob: float
    """The natural log of its probability, given the sentence."""


def best_taggings(tagged: TagLattice, k: int, backend: Backend) -> list[list[Tagging]]:
    """For each sentence its k best taggings, or all that it has."""
    lattice = tagged.lattice
    paths = lattice_kbest(lattice, tagged.transitions, k)
    totals = lattice_marginals(lattice, tagged.transitions, backend=backend).log_partition
    # Rounding must not lift a probability above 1.
    log_probs = (paths.scores - totals[:, None]).clamp_(max=0).tolist()
    tags = tagged.names.take(paths.states.cpu().numpy())
    sentence_tags = np.split(tags, lattice.lengths.cpu().numpy().cumsum()[:-1])
    return [
        [Tagging(*pair) for pair in zip(table.T.tolist(), scores, strict=True) if math.isfinite(pair[1])]
        for table, scores in zip(sentence_tags, log_probs, strict=True)
    ]


def tag_probabilities(tagged: TagLattice, tags: list[str], backend: Backend) -> list[dict[str, float]]:
    """For each word, the probability of each of `tags`, likeliest first. All are 0 in a sentence with no legal tags."""
    lattice = tagged.lattice
    marginals = lattice_marginals(lattice, tagged.transitions, backend=backend).marginals
    positions, candidates = expand(*candidate_counts(lattice), len(marginals))
    states = lattice.states.index_select(0, candidates).cpu()
    state_tags = torch.tensor(list(map(tags.index, tagged.names)))
    table = torch.zeros(len(lattice.symbols), len(tags), dtype=marginals.dtype)
    table.index_put_((positions.cpu(), state_tags[states]), marginals.cpu(), accumulate=True)
    probabilities, order = table.clamp_(max=1).sort(descending=True, stable=True)
    names = np.array(tags, object).take(order.numpy())
    return [dict(zip(*row, strict=True)) for row in zip(names.tolist(), probabilities.tolist(), strict=True)]
