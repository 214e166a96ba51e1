"""Narrows an HMM's lattice to the tags that a user allows.

A word may be allowed a tag that pruning dropped, or that the model gives it no chance of. So the constrained words are
scored again, and get a candidate for every tag that they are allowed.
"""

import math
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchhmm.learning.smoothing import FLOOR
from torchhmm.ops.lattice import Lattice
from torchhmm.ops.transfer import send
from torchhmm.tagging.hmm.lexicon import Candidates, Lexicon
from torchhmm.tagging.model import Allowed, Sentences

_CELLS_AT_ONCE = 1 << 18


def restrict(
    lattice: Lattice, symbols: Sentences, allowed: Allowed, lexicon: Lexicon, state_tags: Tensor, spells_chunks: bool
) -> Lattice:
    """`symbols` are what the lattice's positions emit, and `state_tags` [S - 1] index the columns of `allowed`."""
    is_rescored = allowed.rows > 0
    if spells_chunks:
        # A given I-NP needs a word before it that can open the chunk, whatever pruning thinks of that.
        is_rescored = is_rescored | np.roll(is_rescored, 1) | np.roll(is_rescored, -1)
        is_rescored &= _in_constrained_sentence(allowed.rows > 0, np.fromiter(map(len, symbols), np.int64))
    positions = np.flatnonzero(is_rescored)
    flat_symbols = list(chain.from_iterable(symbols))
    keys = [(flat_symbols[position], allowed.rows[position]) for position in positions]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}

    distinct = list(numbers)
    step = max(_CELLS_AT_ONCE // allowed.table.shape[1], 1)
    parts = []
    for first in range(0, len(distinct), step):
        words, rows = zip(*distinct[first : first + step], strict=True)
        is_allowed = torch.from_numpy(allowed.table[list(rows)])
        parts.append(_allowed_candidates(lexicon.candidates(list(words), prune=False), is_allowed, state_tags))
    if not parts:
        return lattice

    device = lattice.emissions.device
    sizes, states, scores = (send(torch.cat(columns), device) for columns in zip(*parts, strict=True))
    new_symbols = torch.tensor([numbers[key] for key in keys], dtype=torch.int32) + (len(lattice.offsets) - 1)
    return Lattice(
        lengths=lattice.lengths,
        symbols=lattice.symbols.index_copy(0, send(torch.from_numpy(positions), device), send(new_symbols, device)),
        offsets=torch.cat([lattice.offsets, sizes.cumsum(0) + len(lattice.states)]),
        states=torch.cat([lattice.states, states]),
        emissions=torch.cat([lattice.emissions, scores]),
    )


def _in_constrained_sentence(is_constrained: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    sentences = np.repeat(np.arange(len(lengths)), lengths)
    return np.isin(sentences, sentences[is_constrained])


def _allowed_candidates(unpruned: Candidates, is_allowed: Tensor, state_tags: Tensor) -> Candidates:
    """One candidate for each tag in `is_allowed` [n, K]. Those that the model rules out are only a last resort."""
    word_count, tag_count = is_allowed.shape
    words = torch.repeat_interleave(unpruned.sizes)
    tags = state_tags[unpruned.states]
    lowest = unpruned.scores.new_zeros(word_count).scatter_reduce_(0, words, unpruned.scores, "amin")
    scores = (lowest + math.log(FLOOR))[:, None].repeat(1, tag_count)
    scores[words, tags] = unpruned.scores

    # A tag's first state is one that all words share.
    state_numbers = torch.arange(len(state_tags), dtype=torch.int32)
    first_states = state_numbers.new_zeros(tag_count)
    first_states.scatter_reduce_(0, state_tags, state_numbers, "amin", include_self=False)
    states = first_states.repeat(word_count, 1)
    states[words, tags] = unpruned.states
    return Candidates(sizes=is_allowed.sum(1), states=states[is_allowed], scores=scores[is_allowed])
