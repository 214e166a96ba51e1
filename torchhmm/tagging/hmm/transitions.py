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
from torchhmm.text.columns import Column
from torchhmm.text.spans import OUTSIDE

MAX_TRIGRAM_CELLS = 1 << 26

# Witten-Bell scales: for the tag after a state, the state after a tag, and the state after a state.
_TAG_AFTER_STATE = 4.0
_STATE_AFTER_TAG = 6.0
_STATE_AFTER_STATE = 10.0
# Keeps a state that training never used, such as a capitalised comma, possible.
_UNSEEN_STATE_COUNT = 0.1


def state_totals(counts: Counts) -> Tensor:
    """[S]: how often each state occurs."""
    pairs = counts.state_pairs
    totals = pairs.values.new_zeros(pairs.width).index_add_(0, pairs.columns, pairs.values)
    return totals.where(totals > 0, _UNSEEN_STATE_COUNT)


def tag_bigrams(counts: Counts, states: States) -> list[Level]:
    """The counts of tags and of tag pairs, ready for smoothing."""
    tag_width = len(counts.tags) + 1
    pairs = counts.state_pairs
    bigrams = add_up(states.tags[pairs.rows], states.tags[pairs.columns], pairs.values, tag_width, tag_width)
    return [
        Level(counts=bigrams.sum(0, keepdim=True), shorter=states.tags.new_zeros(1)),
        Level(counts=bigrams, shorter=states.tags.new_zeros(tag_width)),
    ]


def estimate_transitions(counts: Counts, states: States, options: HmmOptions) -> Transitions:
    """The formula above, as log scores. A first-order model has P(tag | b) in place of its first line."""
    tag_width = len(counts.tags) + 1
    if options.order == 0:
        return Transitions.first_order(torch.zeros(tag_width, tag_width, dtype=torch.float32))
    levels = tag_bigrams(counts, states)
    tag_after_tag = smooth(levels, options.smoothing, options.alpha)
    tag_after_state = _tag_after_state(counts, states.tags, tag_after_tag)
    if options.order == 1:
        normalisers = torch.ones_like(tag_after_state.T)
        return Transitions.first_order(_pair_scores(counts, states.tags, tag_after_state, normalisers))

    second_factors = tag_after_state.div_(tag_after_tag[states.tags])
    contexts, trigrams = _trigram_level(counts.tag_triples)
    tag_after_two_tags = smooth([*levels, trigrams], options.smoothing, options.alpha)
    # These two float64 tables are the largest, so each goes as soon as it has been used.
    del trigrams
    normalisers = _normalisers(states.tags, contexts, tag_after_two_tags, second_factors)
    triples = tag_after_two_tags.log_().float()
    del tag_after_two_tags
    return Transitions(
        pairs=_pair_scores(counts, states.tags, second_factors, normalisers),
        groups=states.tags.int(),
        contexts=contexts.int(),
        triples=triples,
    )


def forbid_illegal_moves(transitions: Transitions, names: list[str], scheme: str) -> None:
    """In place. `names` has the chunk tag of every state but the boundary."""
    from torchhmm.nn.schemes import legal_moves

    # The boundary allows just what O does.
    tags = Column.of([*names, OUTSIDE])
    legal, _, _ = legal_moves(tags.values, scheme)
    transitions.pairs.masked_fill_(~legal[tags.ids][:, tags.ids], LOG_ZERO)


def _tag_after_state(counts: Counts, state_tags: Tensor, tag_after_tag: Tensor) -> Tensor:
    """[S, K+1]: P(tag | state), which backs off to `tag_after_tag` [K+1, K+1]."""
    state_count = len(state_tags)
    tag_width = len(tag_after_tag)
    probabilities = tag_after_tag[state_tags]
    if state_count > tag_width:
        pairs = counts.state_pairs
        followers = add_up(pairs.rows, state_tags[pairs.columns], pairs.values, state_count, tag_width)
        # The boundary is the only state of its tag, so it keeps that tag's row.
        probabilities[:-1] = witten_bell(followers, probabilities, _TAG_AFTER_STATE)[:-1]
    return probabilities


def _normalisers(state_tags: Tensor, contexts: Tensor, tag_after_two_tags: Tensor, second_factors: Tensor) -> Tensor:
    """[K+1, S]: for the tag of a and the state b, the sum over all tags of the first line of the formula."""
    tag_width = len(contexts)
    normalisers = torch.ones_like(second_factors.T)
    if len(state_tags) == tag_width:
        # With one state for each tag, every second factor is 1. That is always so of the boundary.
        return normalisers
    for tag in range(tag_width - 1):
        has_tag = state_tags == tag
        rows, inverse = contexts[:, tag].unique(return_inverse=True)
        normalisers[:, has_tag] = (tag_after_two_tags[rows] @ second_factors[has_tag].T)[inverse]
    return normalisers


def _trigram_level(triples: SparseCounts) -> tuple[Tensor, Level]:
    """For each history of two tags, [K+1, K+1], its row of the level; and the level, which counts what follows.

    The first K+1 rows are empty, and are shared by the unseen histories according to their last tag.
    """
    tag_width = triples.width
    seen = triples.rows.unique_consecutive()
    if (len(seen) + tag_width) * tag_width > MAX_TRIGRAM_CELLS:
        raise InputError(
            f"{len(seen):,} tag pairs times {tag_width - 1:,} tags is over the limit of {MAX_TRIGRAM_CELLS:,} "
            "trigrams; use order 1, or map the tags to a coarser set"
        )
    last_tags = torch.arange(tag_width)
    contexts = last_tags.repeat(tag_width).index_copy_(0, seen, tag_width + torch.arange(len(seen)))
    empty_rows = torch.full((tag_width,), -1)
    level = Level(counts=triples.dense(torch.cat([empty_rows, seen])), shorter=torch.cat([last_tags, seen % tag_width]))
    return contexts.view(tag_width, tag_width), level


def _state_after_tag(counts: Counts, state_tags: Tensor) -> Tensor:
    """[K+1, S]: P(c | its tag, the tag before), which backs off to how often c is used for its tag."""
    tag_width = len(counts.tags) + 1
    pairs = counts.state_pairs

    def sum_within_tags(table: Tensor) -> Tensor:
        """[rows, S]: each cell's sum over all the states of its tag."""
        return table.new_zeros(len(table), tag_width).index_add_(1, state_tags, table)[:, state_tags]

    totals = state_totals(counts)[None]
    seen = add_up(state_tags[pairs.rows], pairs.columns, pairs.values, tag_width, len(state_tags))
    reserve = _STATE_AFTER_TAG * sum_within_tags((seen > 0).double()).clamp(min=1)
    denominators = sum_within_tags(seen).add_(reserve)
    return reserve.mul_(totals).div_(sum_within_tags(totals)).add_(seen).div_(denominators)


def _pair_scores(counts: Counts, state_tags: Tensor, tag_factors: Tensor, normalisers: Tensor) -> Tensor:
    """[S, S]: for b and then c, log of `tag_factors[b, tag of c]` · P(c | its tag, b) / `normalisers[tag of b, c]`.

    A normaliser belongs to the move after c, but it is known as soon as b and c are.
    """
    tag_width = len(counts.tags) + 1
    previous = counts.state_pairs.rows
    current = counts.state_pairs.columns
    pair_counts = counts.state_pairs.values
    current_tags = state_tags[current]

    # P(c | its tag, b) backs off to this by Witten-Bell. Every pair first gets the share that is backed off.
    state_after_tag = _state_after_tag(counts, state_tags)
    cells, cell_of_pair, distinct_followers = (previous * tag_width + current_tags).unique(
        return_inverse=True, return_counts=True
    )
    reserve = _STATE_AFTER_STATE * distinct_followers.double()
    cell_totals = torch.zeros_like(reserve).index_add_(0, cell_of_pair, pair_counts)
    # A state that a tag never followed backs off wholly.
    backed_off = tag_factors.new_ones(tag_factors.shape).put_(cells, reserve / (cell_totals + reserve))
    scores = backed_off.mul_(tag_factors).log_().float().index_select(1, state_tags)
    scores += (state_after_tag / normalisers).log_().float().index_select(0, state_tags)

    # Only the pairs that were seen then need touching, to add their own counts.
    reserved_counts = reserve[cell_of_pair] * state_after_tag[state_tags[previous], current]
    scores[previous, current] += (pair_counts / reserved_counts).log1p().float()
    return scores
