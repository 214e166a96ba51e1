"""Transition tables from counts.

The next state is drawn in two moves: its tag, then which of the tag's states it is. After states a, b:

    P(tag | a, b) ∝ P(tag | tag of a, tag of b) · P(tag | b) / P(tag | tag of b)
    P(state | tag, b)

The second factor and the second move are where a frequent word says what follows it, and where its emission
comes to depend on what precedes it. Only the first factor needs three indices, and those are tags.
"""

import torch
from torch import Tensor

from torchhmm.learning.smoothing import Level, smooth, witten_bell
from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.ops.lattice import Transitions
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.scatter import add_up
from torchhmm.storage.errors import InputError
from torchhmm.tagging.hmm.counts import Counts, States
from torchhmm.tagging.options import HmmOptions
from torchhmm.tagging.training_set import Column
from torchhmm.text.spans import OUTSIDE

MAX_TRIGRAM_CELLS = 1 << 26

# Witten-Bell scales: for the tag after a state, the state after a tag, and the state after a state.
_TAG_AFTER_STATE, _STATE_AFTER_TAG, _STATE_AFTER_STATE = 4.0, 6.0, 10.0
# Keeps a state that training never used, such as a capitalised comma, possible.
_UNSEEN_STATE_COUNT = 0.1


def state_totals(counts: Counts) -> Tensor:
    """[S]: how often each state occurs."""
    pairs = counts.state_pairs
    totals = pairs.values.new_zeros(pairs.width).index_add_(0, pairs.columns, pairs.values)
    return totals.where(totals > 0, _UNSEEN_STATE_COUNT)


def tag_bigrams(counts: Counts, states: States) -> list[Level]:
    """The counts of tags and of tag pairs, ready for smoothing."""
    size, tags, pairs = len(counts.tags) + 1, states.tags, counts.state_pairs
    bigrams = add_up(tags[pairs.rows], tags[pairs.columns], pairs.values, size, size)
    return [Level(bigrams.sum(0, keepdim=True), tags.new_zeros(1)), Level(bigrams, tags.new_zeros(size))]


def estimate_transitions(counts: Counts, states: States, options: HmmOptions) -> Transitions:
    size, tags, pairs = len(counts.tags) + 1, states.tags, counts.state_pairs
    if options.order == 0:
        return Transitions.first_order(torch.zeros(size, size, dtype=torch.float32))
    levels = tag_bigrams(counts, states)
    after_tag = smooth(levels, options.smoothing, options.alpha)
    after_state = after_tag[tags]
    is_split = len(tags) > size
    if is_split:
        followers = add_up(pairs.rows, tags[pairs.columns], pairs.values, len(tags), size)
        after_state[:-1] = witten_bell(followers, after_state, _TAG_AFTER_STATE)[:-1]
    if options.order == 1:
        return Transitions.first_order(_pair_scores(counts, tags, after_state, torch.ones_like(after_state.T)))

    contexts, trigrams = _trigram_level(counts.tag_triples)
    after_tags = smooth([*levels, trigrams], options.smoothing, options.alpha)
    preference = after_state / after_tag[tags]
    normalisers = torch.ones_like(preference.T)
    for tag in range(size - 1 if is_split else 0):
        members, (rows, inverse) = tags == tag, contexts[:, tag].unique(return_inverse=True)
        normalisers[:, members] = (after_tags[rows] @ preference[members].T)[inverse]
    scores = _pair_scores(counts, tags, preference, normalisers)
    return Transitions(scores, tags.int(), contexts.int(), after_tags.log().float())


def forbid_illegal_moves(transitions: Transitions, names: list[str], scheme: str) -> None:
    """In place. `names` has the chunk tag of every state but the boundary."""
    from torchhmm.nn.schemes import legal_moves

    # The boundary allows just what O does.
    tags = Column.of([*names, OUTSIDE])
    legal = legal_moves(tags.values, scheme)[0]
    transitions.pairs.masked_fill_(~legal[tags.ids][:, tags.ids], LOG_ZERO)


def _trigram_level(triples: SparseCounts) -> tuple[Tensor, Level]:
    """[K+1, K+1] rows for the histories, and their counts. Unseen histories share a row by their last tag."""
    size, seen = triples.width, triples.rows.unique_consecutive()
    if (len(seen) + size) * size > MAX_TRIGRAM_CELLS:
        raise InputError(
            f"{len(seen):,} tag pairs times {size - 1:,} tags is over the limit of {MAX_TRIGRAM_CELLS:,} trigrams; "
            "use order 1, or map the tags to a coarser set"
        )
    last_tags = torch.arange(size)
    contexts = last_tags.repeat(size).index_copy_(0, seen, size + torch.arange(len(seen)))
    table = triples.dense(torch.cat([torch.full((size,), -1), seen]))
    return contexts.view(size, size), Level(table, torch.cat([last_tags, seen % size]))


def _pair_scores(counts: Counts, tags: Tensor, tag_factors: Tensor, normalisers: Tensor) -> Tensor:
    """[S, S]: log of `tag_factors[b, tag of c]` · P(c | its tag, b) / `normalisers[tag of b, c]`.

    A normaliser belongs to the move after c, but it is known as soon as b and c are.
    """
    pairs, size, number = counts.state_pairs, len(counts.tags) + 1, len(tags)
    previous, current, values = pairs.rows, pairs.columns, pairs.values

    def within_tags(table: Tensor) -> Tensor:
        """[rows, S]: each cell's sum over all the states of its tag."""
        return table.new_zeros(len(table), size).index_add_(1, tags, table)[:, tags]

    totals = state_totals(counts)[None]
    seen = add_up(tags[previous], current, values, size, number)
    reserve = _STATE_AFTER_TAG * within_tags((seen > 0).double()).clamp(min=1)
    after_tag = (seen + reserve * totals / within_tags(totals)) / (within_tags(seen) + reserve)

    # The same once more for the previous state, but touching only the pairs that were seen.
    cell = (previous, tags[current])
    reserve = _STATE_AFTER_STATE * add_up(*cell, torch.ones_like(values), number, size).clamp(min=1)
    backed_off = reserve / (add_up(*cell, values, number, size) + reserve)
    scores = (tag_factors * backed_off).log().float().index_select(1, tags)
    scores += (after_tag / normalisers).log().float().index_select(0, tags)
    scores[previous, current] += (values / (reserve[cell] * after_tag[tags[previous], current])).log1p().float()
    return scores
