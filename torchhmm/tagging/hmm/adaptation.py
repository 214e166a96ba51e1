"""Baum-Welch on unlabelled text, on top of the labelled counts."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchhmm.learning.batching import pad_in_groups
from torchhmm.learning.smoothing import smooth
from torchhmm.nn import HMM, baum_welch
from torchhmm.ops.lattice import expand
from torchhmm.ops.numerics import LOG_ZERO
from torchhmm.tagging.hmm.guesser import Guesser
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.hmm.transitions import state_totals, tag_bigrams
from torchhmm.text.spool import Spool
from torchhmm.text.words import is_contact, normal_form

# A tag that takes less than this share of a word's occurrences is not recorded for it.
_MIN_SHARE = 1e-4
_CELLS_AT_ONCE = 1 << 20


def adapt(model: Hmm, text: Spool, iterations: int, weight: float, drop_contacts: bool) -> Hmm:
    """Each round adds `weight` times the text's expected counts to the model's own.

    The expectations come from the model's tag bigrams and lexicon. Words with states of their own are left
    alone. Transitions change only in a plain bigram model, the one case where they are what was expected.
    """
    forms = list(map(normal_form, text.items))
    base, ids = model.counts, {word: number for number, word in enumerate(model.counts.words)}
    rows = torch.tensor(
        [-1 if drop_contacts and is_contact(form) else ids.setdefault(form, len(ids)) for form in forms]
    )
    adapted = model
    for _ in range(iterations):
        word_tags, bigrams = _expected_counts(adapted, forms, text)
        owners, tags, values = word_tags
        kept = rows[owners] >= base.own_state_words
        counts = base._replace(
            words=list(ids), word_tags=base.word_tags.plus(rows[owners][kept], tags[kept], weight * values[kept])
        )
        if model.is_plain_bigram:
            previous, following = (bigrams > _MIN_SHARE).nonzero().unbind(1)
            added = weight * bigrams[previous, following]
            counts = counts._replace(state_pairs=base.state_pairs.plus(previous, following, added))
        guesser = model.guesser and Guesser(counts.spelling(), model.guesser.names, model.guesser.weights)
        adapted = Hmm(model.options, model.signature, counts, guesser)
    return adapted


def _expected_counts(model: Hmm, forms: list[str], text: Spool) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor]:
    """Each form's index, tag and expected count; and the [K+1, K+1] expected tag bigrams."""
    size = len(model.counts.tags)
    table = smooth(tag_bigrams(model.counts, model.states), model.options.smoothing, model.options.alpha).log().float()
    hmm = HMM(size, start=table[size, :size], transitions=table[:size, :size], end=table[:size, size])
    sizes, tags, scores = map(torch.cat, zip(*_tag_scores(model, forms), strict=True))
    firsts = sizes.cumsum(0) - sizes
    expected, bigrams = (
        torch.zeros(len(tags), dtype=torch.float64),
        torch.zeros(size + 1, size + 1, dtype=torch.float64),
    )
    budget = _CELLS_AT_ONCE // size
    groups = ((ids, group) for ids, lengths in text for group in pad_in_groups(lengths, budget, lengths.device))
    for numbers, (positions, mask, _) in groups:
        words, live = numbers[positions[mask]], mask.flatten().nonzero().squeeze(1)
        owners, candidates = expand(sizes[words], firsts[words], int(sizes[words].sum()))
        cells = live[owners] * size + tags[candidates]
        emissions = scores.new_full((*positions.shape, size), LOG_ZERO).put_(cells, scores[candidates])
        totals, marginals = baum_welch.expected_counts(hmm.chain(emissions, None, mask, None), hmm.backend)
        expected.index_add_(0, candidates, marginals.take(cells).double())
        bigrams[:size, :size] += totals["transitions"]
        bigrams[size, :size] += totals["start"]
        bigrams[:size, size] += totals["end"]
    expected, bigrams = text.ranks.add_up({"words": expected, "bigrams": bigrams}, expected.device).values()
    owners = torch.repeat_interleave(sizes)
    kept = expected > _MIN_SHARE * expected.new_zeros(len(forms)).index_add_(0, owners, expected)[owners]
    return (owners[kept], tags[kept], expected[kept]), bigrams


def _tag_scores(model: Hmm, forms: list[str]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The lexicon's candidates in groups, as tags with log P(word | tag)."""
    totals, state_tags = state_totals(model.counts), model.states.tags
    shares = (totals / totals.new_zeros(len(totals)).index_add_(0, state_tags, totals)[state_tags]).log().float()
    step = _CELLS_AT_ONCE // len(model.counts.tags)
    for first in range(0, len(forms), step):
        sizes, states, scores = model.lexicon.candidates(forms[first : first + step], model.options.prune)
        yield sizes, state_tags[states], scores + shares[states]
