"""Starts a feature CRF's learner from a trained model, with the new corpus's features added."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhmm.learning.sparse_counts import SparseCounts
from torchhmm.tagging.crf.attributes import REACH, Attributes, Template
from torchhmm.tagging.crf.features import OUTSIDE, UNSEEN, Features, ValueNumbers
from torchhmm.tagging.crf.learner import CrfLearner, saved_scale
from torchhmm.tagging.crf.model import CrfModel
from torchhmm.tagging.crf.selection import select_features
from torchhmm.tagging.options import CrfOptions
from torchhmm.tagging.training_set import TrainingSet
from torchhmm.tagging.updating.growing import extended, places, with_more_tags
from torchhmm.text.values import Values

# AdaGrad's sums of squares are not saved. A heavy weight must have had large gradients, so its sum starts at this many
# times its square: what was learnt well then moves slowly, and new features and tags move at the full rate.
_FIRMNESS = 10_000.0


def warm_learner(model: CrfModel, corpus: TrainingSet, options: CrfOptions) -> CrfLearner:
    """`corpus` numbers the model's tags as the model does."""
    attributes = _summed_attributes(model.features.attributes, corpus)
    added, _ = select_features(corpus, attributes)
    features, earlier_rows = _united(model.features, added)
    sources = None
    extra_names: list[str] = []
    if model.extra is not None:
        # This raises if a loaded model has not been given its feature function again.
        model.extra.uses([[]])
        sources = model.extra.sources
        extra_names = model.extra.names
    selected = (features, _word_rows(features, corpus))
    learner = CrfLearner(corpus, options, model.device, sources, selected=selected, earlier_extra=extra_names)
    earlier_rows = torch.cat([earlier_rows, features.height + torch.arange(len(extra_names))])

    weights = with_more_tags(model.weights, len(corpus.tags.values))
    table = weights["features"].new_zeros(learner.state["features"].shape)
    table[earlier_rows, : len(model.signature.tags)] = weights["features"][1:]
    weights["features"] = table
    for name, saved in weights.items():
        start = saved.to(model.device, torch.float32) / saved_scale(options)
        learner.state[name].copy_(start)
        learner.state[f"{name}.squares"].addcmul_(start, start, value=_FIRMNESS)
    return learner


def _summed_attributes(earlier: Attributes, corpus: TrainingSet) -> Attributes:
    """Attributes that know the words of both corpora, and their usual tags in both."""
    words = extended(earlier.words, corpus.words.values[: corpus.public_words])
    is_public = corpus.words.ids < corpus.public_words
    word_ids = places(corpus.words.values, words)[corpus.words.ids[is_public]]
    word_tags = SparseCounts.tally(word_ids, corpus.tags.ids[is_public], len(corpus.tags.values))
    word_tags = word_tags.plus(earlier.word_tags.rows, earlier.word_tags.columns, earlier.word_tags.values)
    return Attributes(words, corpus.tags.values, word_tags)


def _united(earlier: Features, added: Features) -> tuple[Features, Tensor]:
    """The features of both, and the rows among them of the earlier features. Only the earlier templates are used."""
    values = {name: extended(known, added.numbers.values[name]) for name, known in earlier.numbers.values.items()}
    numbers = ValueNumbers(values)
    added_keys = dict(zip(added.templates, added.keys, strict=True))
    keys = []
    earlier_rows = []
    first_row = 1
    for template, template_keys in zip(earlier.templates, earlier.keys, strict=True):
        kept = _rekeyed(template, template_keys, earlier.numbers, numbers)
        new = _rekeyed(template, added_keys.get(template, kept[:0]), added.numbers, numbers)
        united, inverse = torch.cat([kept, new]).unique(return_inverse=True)
        keys.append(united)
        earlier_rows.append(first_row + inverse[: len(kept)])
        first_row += len(united)
    return Features(added.attributes, earlier.templates, numbers, keys), torch.cat(earlier_rows)


def _rekeyed(template: Template, keys: Tensor, numbers: ValueNumbers, new_numbers: ValueNumbers) -> Tensor:
    """The keys that the same features have under `new_numbers`."""
    new_keys = torch.zeros_like(keys)
    digit_value = 1
    for part in reversed(template):
        value_numbers = new_numbers.look_up(part.name, Values(numbers.values[part.name]))
        digit_places = torch.cat([torch.tensor([UNSEEN, OUTSIDE]), value_numbers])
        new_keys += digit_value * digit_places[keys % len(digit_places)]
        keys = keys // len(digit_places)
        digit_value *= new_numbers.key_limit((part,))
    return new_keys


def _word_rows(features: Features, corpus: TrainingSet) -> Tensor:
    """[N, templates] int32: the rows of the features that each word of the corpus has, or 0."""
    # All the words make one long row, with REACH places of padding between sentences and at each end.
    word_places = torch.arange(len(corpus.words.ids)) + REACH * torch.repeat_interleave(corpus.lengths)
    blank_row = torch.full((int(word_places[-1]) + 1,), OUTSIDE)
    padded_numbers = {}
    for index, column in enumerate([corpus.words, *corpus.inputs]):
        for name, numbers in features.describe(index, column.values).items():
            row = blank_row.index_copy(0, word_places, numbers[column.ids])
            padded_numbers[name] = pad(row[None], (REACH, REACH), value=OUTSIDE)
    finders = features.finders(torch.device("cpu"))
    rows = [
        find_rows(features.numbers.keys_of(template, padded_numbers)[0, word_places])
        for template, find_rows in zip(features.templates, finders, strict=True)
    ]
    return torch.stack(rows, 1)
