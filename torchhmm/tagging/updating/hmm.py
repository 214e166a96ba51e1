"""Adds a corpus's counts to an HMM's.

The sums are those of counting both corpora at once, but for what a model does not store: the neighbours of a word
that had no states of its own, which therefore cannot get any, and the contact details that were dropped.
"""

from collections.abc import Collection, Mapping
from itertools import islice

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.tagging.hmm.counts import MIN_OWN_STATE_COUNT, Counts, States, count_moves, within_state_limit
from torchhmm.tagging.hmm.guesser import Guesser
from torchhmm.tagging.hmm.model import Hmm
from torchhmm.tagging.hmm.specialised import (
    SpecialisedHmm,
    joint_rows,
    unseen_joint_tags,
    with_one_word_sentences,
    without_input,
)
from torchhmm.tagging.training_set import RowTable
from torchhmm.tagging.updating.growing import extended, places, renumbered, with_zeros
from torchhmm.text.columns import Column


def updated_hmm(model: Hmm, corpus: RowTable, weight: float, *, drop_contacts: bool) -> Hmm:
    """A new model on the CPU, in which each sentence of the corpus counts `weight` times."""
    if isinstance(model, SpecialisedHmm):
        return _updated_specialised(model, corpus, weight)
    tags = _commonest_first(_tag_totals(model.counts), _totals(corpus.tags, corpus, weight))
    all_counts, public_words = _summed_counts(model, corpus, tags, weight)
    counts = all_counts.first_words(public_words)
    guesser = None
    if model.guesser is not None:
        guesser = Guesser.fit(all_counts, counts.spelling())
        if drop_contacts:
            guesser = _with_contact_knowledge(guesser, counts, model)
    return Hmm(model.options, model.signature._replace(tags=tags), counts, guesser)


def _updated_specialised(model: SpecialisedHmm, corpus: RowTable, weight: float) -> SpecialisedHmm:
    # The joint tags that no word had are left behind with their made-up counts, and are chosen anew.
    all_totals = _tag_totals(model.counts)
    seen_tags = [model.counts.tags[number] for number in model.counts.word_tags.columns.unique().tolist()]
    joint_totals = {joint_tag: all_totals[joint_tag] for joint_tag in seen_tags}
    tag_totals: dict[str, float] = dict.fromkeys(model.signature.tags, 0.0)
    for joint_tag, total in joint_totals.items():
        tag_totals[without_input(joint_tag)] += total
    signature = model.signature._replace(tags=_commonest_first(tag_totals, _totals(corpus.tags, corpus, weight)))

    joint_corpus = joint_rows(corpus)
    seen_tags = _commonest_first(joint_totals, _totals(joint_corpus.tags, corpus, weight))
    joint_tags = seen_tags + unseen_joint_tags(seen_tags, signature)
    counts, _ = _summed_counts(
        model, joint_corpus, joint_tags, weight, dropped_tags=set(all_totals) - set(joint_totals)
    )
    counts = with_one_word_sentences(counts, torch.arange(len(seen_tags), len(joint_tags)))
    return SpecialisedHmm(model.options, signature, counts, guesser=None)


def _summed_counts(
    model: Hmm, corpus: RowTable, tags: list[str], weight: float, dropped_tags: Collection[str] = ()
) -> tuple[Counts, int]:
    """The counts of both, and how many of their first words a model may keep. `dropped_tags` lose their old counts."""
    earlier = model.counts
    state_words, public_words = _vocabulary(model, corpus, weight)
    words = extended(public_words, corpus.words.values)
    corpus = corpus._replace(words=renumbered(corpus.words, words), tags=renumbered(corpus.tags, tags))
    word_places = places(earlier.words, words)
    tag_places = places(earlier.tags, tags)
    tag_places[places(dropped_tags, earlier.tags)] = -1

    word_tags = _moved(earlier.word_tags, word_places, tag_places, len(tags))
    word_tags = word_tags.plus(corpus.words.ids, corpus.tags.ids, weight * corpus.spool.counts.double())
    own_state_words = within_state_limit(state_words, word_tags)
    states = States.build(word_tags, own_state_words, model.options.case_states)
    new_pairs, new_triples = count_moves(corpus, states)

    state_places = _state_places(model, states, word_places, tag_places)
    earlier_pairs = _moved(earlier.state_pairs, state_places, state_places, len(states.tags))
    counts = Counts(
        tags=tags,
        words=words,
        own_state_words=own_state_words,
        word_tags=word_tags,
        state_pairs=earlier_pairs.merged(_times(new_pairs, weight)),
        tag_triples=_moved_triples(earlier.tag_triples, tag_places, len(tags)).merged(_times(new_triples, weight)),
    )
    return counts, len(public_words)


def _vocabulary(model: Hmm, corpus: RowTable, weight: float) -> tuple[int, list[str]]:
    """How many words are to have states of their own, and the words that the model may keep, with those first."""
    earlier = model.counts
    earlier_totals = dict(zip(earlier.words, earlier.word_totals().tolist(), strict=True))
    sightings = dict(islice(_totals(corpus.words, corpus, 1.0).items(), corpus.public_words))
    ranked = _commonest_first(earlier_totals, {word: weight * count for word, count in sightings.items()})

    # A word can have states only if all its neighbours are known. Weight does not make a word's tags better known.
    may_have_states = set(earlier.words[: earlier.own_state_words])
    for word, count in sightings.items():
        if word not in earlier_totals and count >= MIN_OWN_STATE_COUNT:
            may_have_states.add(word)
    state_words = [word for word in ranked if word in may_have_states][: model.options.word_states]
    return len(state_words), extended(state_words, ranked)


def _totals(column: Column, corpus: RowTable, weight: float) -> dict[str, float]:
    """How much each string of one of the corpus's columns counts."""
    counts = weight * column.counts(corpus.spool.counts).double()
    return dict(zip(column.values, counts.tolist(), strict=True))


def _tag_totals(counts: Counts) -> dict[str, float]:
    """How often each tag occurs. The triples are asked, since they count dropped contact details too."""
    triples = counts.tag_triples
    totals = triples.values.new_zeros(triples.width).index_add_(0, triples.columns, triples.values)
    return dict(zip(counts.tags, totals[:-1].tolist(), strict=True))


def _commonest_first(earlier: Mapping[str, float], added: Mapping[str, float]) -> list[str]:
    """The strings of both, with ties in alphabetical order as in a first training."""
    return sorted({*earlier, *added}, key=lambda name: (-earlier.get(name, 0) - added.get(name, 0), name))


def _times(counts: SparseCounts, weight: float) -> SparseCounts:
    return counts._replace(values=weight * counts.values)


def _moved(counts: SparseCounts, row_places: Tensor, column_places: Tensor, width: int) -> SparseCounts:
    """The table with each row and column in its new place, and without those whose place is -1."""
    rows = row_places[counts.rows]
    columns = column_places[counts.columns]
    is_kept = (rows >= 0) & (columns >= 0)
    return SparseCounts.empty(width).plus(rows[is_kept], columns[is_kept], counts.values[is_kept])


def _moved_triples(triples: SparseCounts, tag_places: Tensor, tag_count: int) -> SparseCounts:
    with_boundary = torch.cat([tag_places, torch.tensor([tag_count])])
    first = with_boundary[:, None]
    second = with_boundary[None, :]
    history_places = (first * (tag_count + 1) + second).where((first >= 0) & (second >= 0), -1)
    return _moved(triples, history_places.flatten(), with_boundary, tag_count + 1)


def _state_places(model: Hmm, states: States, word_places: Tensor, tag_places: Tensor) -> Tensor:
    """What each of the model's states becomes among `states`, or -1. A word that loses its states joins shared ones."""
    word_count = model.counts.own_state_words
    word_families = states.families(model.counts.words[:word_count], word_places[:word_count])
    family_places = torch.cat([torch.arange(states.shared_families), word_families])
    families, tags = (model.states.table >= 0).nonzero().unbind(1)
    state_places = states.table[family_places[families], tag_places[tags]].where(tag_places[tags] >= 0, -1)
    boundary = len(states.tags) - 1
    return torch.cat([state_places, torch.tensor([boundary])])


def _with_contact_knowledge(refitted: Guesser, counts: Counts, model: Hmm) -> Guesser:
    """Gives a guesser back what the model's own had learnt from contact details that were then dropped.

    That is the difference between the model's guesser and one that is fitted to the words that the model kept.
    """
    assert model.guesser is not None
    informed = model.guesser
    uninformed = Guesser.fit(model.counts, model.counts.spelling())
    # The last row is for the features that only contact details had, such as the prefix "http".
    uninformed_weights = pad(uninformed.weights.float(), (0, 0, 0, 1))[places(informed.names, uninformed.names)]

    names = extended(refitted.names, informed.names)
    weights = with_zeros(refitted.weights.float(), (len(names), len(counts.tags)))
    rows = places(informed.names, names)
    weights[rows[:, None], places(model.counts.tags, counts.tags)] += informed.weights - uninformed_weights
    return Guesser(counts.spelling(), names, weights.half())
