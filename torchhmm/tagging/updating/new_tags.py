"""Gives a network's new tags a head start.

A trained network scores the tag that it expects far above a new one, whose weights are zero, and at a rate that forgets
little the gap would never close. So a new tag starts as a slightly weaker twin of the tag that its words get so far.
"""

from itertools import chain, islice

import torch
from torch import Tensor

from torchhmm.learning.epochs import Weights
from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.tagging.model import Model, Sentences
from torchhmm.tagging.predicting import Search, best_tags
from torchhmm.tagging.training_set import TrainingSet
from torchhmm.tagging.updating.growing import places
from torchhmm.text.columns import Column

# A new tag starts at least this far behind its twin, in nats, so that it wins only where it has learnt to.
_LEAST_HANDICAP = 0.5


def with_twins(weights: Weights, model: Model, corpus: TrainingSet) -> Weights:
    """`weights` have room for the corpus's tags, of which the model's come first. Fills in the output layer's rest."""
    known_count = len(model.signature.tags)
    if len(corpus.tags.values) == known_count:
        return weights
    confusions = _confusions(model, corpus)
    taken_counts, twins = confusions[known_count:].max(1)
    # The odds of the new tag, among the words that get its twin.
    odds = (taken_counts + 1) / (confusions.sum(0)[twins] - taken_counts + 1)
    handicaps = (-odds.log()).clamp(min=_LEAST_HANDICAP)

    rows = weights["output.weight"].clone()
    biases = weights["output.bias"].clone()
    rows[known_count:] = rows[twins]
    biases[known_count:] = biases[twins] - handicaps
    return weights | {"output.weight": rows, "output.bias": biases}


def _confusions(model: Model, corpus: TrainingSet) -> Tensor:
    """[corpus's tags, model's tags]: how often a word that has the first gets the second."""
    columns = [_sentences(column, corpus.lengths) for column in (corpus.words, *corpus.inputs)]
    predicted = places(chain.from_iterable(best_tags(Search.of(model, columns))), corpus.tags.values)
    counts = SparseCounts.tally(corpus.tags.ids, predicted, len(model.signature.tags))
    return counts.dense(torch.arange(len(corpus.tags.values)))


def _sentences(column: Column, lengths: Tensor) -> Sentences:
    strings = iter(column.strings())
    return [list(islice(strings, length)) for length in lengths.tolist()]
