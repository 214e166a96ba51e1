"""Baum-Welch on unlabelled text, on top of the labelled counts.

A form is the normal form of one of the text's distinct words. K is the number of tags.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhmm.learning.batching import PaddedGroup, pad_in_groups
from torchhmm.learning.smoothing import smooth
from torchhmm.nn import HMM, baum_welch
from torchhmm.ops.chain.inputs import make_chain
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.ops.segments import expand
from torchhmm.tagging.hmm.counts import Counts
from torchhmm.tagging.hmm.guesser import Guesser
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.hmm.transitions import state_totals, tag_bigrams
from torchhmm.text.numbering import Numbering
from torchhmm.text.spool import Spool
from torchhmm.text.words import is_contact, normal_form

# A tag that takes less than this share of a word's occurrences is not recorded for it.
_MIN_SHARE = 1e-4
_CELLS_AT_ONCE = 1 << 20


class _TagCandidates(NamedTuple):
    """The tags that each form may take: C candidates in all, form after form."""

    sizes: Tensor
    """[forms]: how many each form has."""
    firsts: Tensor
    """[forms]: where each form's candidates start."""
    tags: Tensor
    """[C]"""
    scores: Tensor
    """[C]: log P(form | tag)."""


class _Expectations(NamedTuple):
    """How often a text is expected to have each of n pairs of a form and a tag, and each pair of tags."""

    forms: Tensor
    """[n]: indices into the forms."""
    tags: Tensor
    """[n]"""
    counts: Tensor
    """[n] float64"""
    bigrams: Tensor
    """[K+1, K+1] float64; K is the sentence boundary."""


def adapt(model: Hmm, text: Spool, iterations: int, weight: float, drop_contacts: bool) -> Hmm:
    """Each round adds `weight` times the text's expected counts to the labelled ones.

    The expectations come from the model's tag bigrams and lexicon. Words with states of their own are left
    alone. Transitions change only in a plain bigram model, the one case where they are what was expected.
    """
    forms = list(map(normal_form, text.items))
    vocabulary = Numbering(model.counts.words)
    word_ids = torch.tensor([-1 if drop_contacts and is_contact(form) else vocabulary.number(form) for form in forms])
    labelled = model.counts._replace(words=vocabulary.values())
    adapted = model
    for _ in range(iterations):
        expected = _expect(adapted, forms, text)
        counts = _with_words(labelled, expected, word_ids, weight)
        if model.is_plain_bigram:
            counts = _with_bigrams(counts, expected.bigrams, weight)
        guesser = None
        if model.guesser is not None:
            guesser = Guesser(counts.spelling(), model.guesser.names, model.guesser.weights)
        adapted = Hmm(model.options, model.signature, counts, guesser)
    return adapted


def _with_words(counts: Counts, expected: _Expectations, word_ids: Tensor, weight: float) -> Counts:
    """`word_ids` [forms] is each form's place in the vocabulary, or -1 for one that is to be kept out."""
    words = word_ids[expected.forms]
    # This leaves out the words with states of their own, and -1 too.
    kept = words >= counts.own_state_words
    word_tags = counts.word_tags.plus(words[kept], expected.tags[kept], weight * expected.counts[kept])
    return counts._replace(word_tags=word_tags)


def _with_bigrams(counts: Counts, bigrams: Tensor, weight: float) -> Counts:
    previous, following = (bigrams > _MIN_SHARE).nonzero().unbind(1)
    state_pairs = counts.state_pairs.plus(previous, following, weight * bigrams[previous, following])
    return counts._replace(state_pairs=state_pairs)


def _expect(model: Hmm, forms: list[str], text: Spool) -> _Expectations:
    """The E step, summed over all ranks."""
    tag_count = len(model.counts.tags)
    boundary = tag_count
    hmm = _bigram_hmm(model)
    candidates = _tag_candidates(model, forms)
    counts = torch.zeros(len(candidates.tags), dtype=torch.float64)
    bigrams = torch.zeros(tag_count + 1, tag_count + 1, dtype=torch.float64)
    for form_numbers, lengths in text:
        for group in pad_in_groups(lengths, _CELLS_AT_ONCE // tag_count, lengths.device):
            used, cells = _place_candidates(candidates, form_numbers, group, tag_count)
            emissions = candidates.scores.new_full((*group.positions.shape, tag_count), LOG_ZERO)
            emissions.put_(cells, candidates.scores[used])
            chain = make_chain(emissions, hmm.transitions, None, start=hmm.start, end=hmm.end, mask=group.mask)
            totals, marginals = baum_welch.expected_counts(chain, hmm.backend)
            counts.index_add_(0, used, marginals.take(cells).double())
            bigrams[:boundary, :boundary] += totals["transitions"]
            bigrams[boundary, :boundary] += totals["start"]
            bigrams[:boundary, boundary] += totals["end"]

    summed = text.ranks.add_up({"words": counts, "bigrams": bigrams}, counts.device)
    counts = summed["words"]
    owners = torch.repeat_interleave(candidates.sizes)
    form_totals = counts.new_zeros(len(forms)).index_add_(0, owners, counts)
    kept = counts > _MIN_SHARE * form_totals[owners]
    return _Expectations(forms=owners[kept], tags=candidates.tags[kept], counts=counts[kept], bigrams=summed["bigrams"])


def _bigram_hmm(model: Hmm) -> HMM:
    """The model's smoothed tag bigrams, as a layer that is given emission scores."""
    boundary = len(model.counts.tags)
    probabilities = smooth(tag_bigrams(model.counts, model.states), model.options.smoothing, model.options.alpha)
    scores = probabilities.log().float()
    return HMM(
        len(model.counts.tags),
        start=scores[boundary, :boundary],
        transitions=scores[:boundary, :boundary],
        end=scores[:boundary, boundary],
    )


def _tag_candidates(model: Hmm, forms: list[str]) -> _TagCandidates:
    """The lexicon's candidates, turned from states into tags."""
    state_tags = model.states.tags
    totals = state_totals(model.counts)
    tag_totals = totals.new_zeros(len(totals)).index_add_(0, state_tags, totals)
    log_state_given_tag = (totals / tag_totals[state_tags]).log().float()

    step = _CELLS_AT_ONCE // len(model.counts.tags)
    parts = [
        model.lexicon.candidates(forms[first : first + step], model.options.prune)
        for first in range(0, len(forms), step)
    ]
    sizes = torch.cat([part.sizes for part in parts])
    states = torch.cat([part.states for part in parts])
    scores = torch.cat([part.scores for part in parts])
    return _TagCandidates(
        sizes=sizes,
        firsts=sizes.cumsum(0) - sizes,
        tags=state_tags[states],
        scores=scores + log_state_given_tag[states],
    )


def _place_candidates(
    candidates: _TagCandidates, form_numbers: Tensor, group: PaddedGroup, tag_count: int
) -> tuple[Tensor, Tensor]:
    """For every candidate of every word in the group: which it is, and its cell in the flattened [B, T, K] scores."""
    forms = form_numbers[group.positions[group.mask]]
    word_places = group.mask.flatten().nonzero().squeeze(1)
    sizes = candidates.sizes[forms]
    words, used = expand(sizes, candidates.firsts[forms], int(sizes.sum()))
    return used, word_places[words] * tag_count + candidates.tags[used]
