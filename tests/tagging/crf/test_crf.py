"""The feature CRF against features spelt out as strings, enumeration and autograd."""

from collections import Counter
from itertools import pairwise, product

import pytest
import torch

from tests.support import toy
from torchhmm import Tagger
from torchhmm.learning.batching import pad_group
from torchhmm.tagging.crf import learner as learner_module
from torchhmm.tagging.crf import selection
from torchhmm.tagging.crf.features import RowFinder
from torchhmm.tagging.crf.learner import CrfLearner
from torchhmm.tagging.options import CrfOptions
from torchhmm.tagging.training_set import RowTable

CORPUS = toy.chunked(toy.shuffled(60))
OUTSIDE = object()


def named_rows(features):
    """The row of each (template, values)."""
    rows = {}
    for template, keys in zip(features.templates, features.keys, strict=True):
        for key in keys.tolist():
            values = []
            for part in reversed(template):
                names = [None, OUTSIDE, *features.numbers.values[part.name]]
                key, digit = divmod(key, len(names))
                values.insert(0, names[digit])
            rows[template, tuple(values)] = len(rows) + 1
    return rows


def features_at(features, tokens):
    """Each word's (template, values), known to the model or not."""
    table = {
        (column, name): [OUTSIDE, OUTSIDE, *values, OUTSIDE, OUTSIDE]
        for column, strings in enumerate(zip(*tokens, strict=True))
        for name, values in features.attributes(column, list(strings))
    }

    def feature(template, index):
        return template, tuple(table[part.name][2 + index + part.offset] for part in template)

    return [[feature(template, index) for template in features.templates] for index in range(len(tokens))]


def emissions_of(features, table, tokens):
    rows = named_rows(features)
    emissions = []
    for word_features in features_at(features, tokens):
        known_rows = [rows[feature] for feature in word_features if feature in rows]
        emissions.append(table[known_rows].sum(0))
    return torch.stack(emissions)


def path_scores(weights, emissions):
    """Of every path, in the order of `product`."""
    paths = list(product(range(emissions.shape[1]), repeat=len(emissions)))
    scores = [
        weights["crf.start_transitions"][path[0]]
        + weights["crf.end_transitions"][path[-1]]
        + sum(emissions[index, tag] for index, tag in enumerate(path))
        + sum(weights["crf.transitions"][move] for move in pairwise(path))
        for path in paths
    ]
    return paths, torch.stack(scores)


@pytest.mark.slow
@pytest.mark.parametrize("largest_table", [0, 1 << 21])
def test_tags_and_confidences_are_those_of_enumeration(backend, largest_table, monkeypatch):
    monkeypatch.setattr(RowFinder, "_MAX_TABLE", largest_table)
    tagger = Tagger.fit(CORPUS, kind="crf", scheme="none", epochs=1, learning_rate=0.01)
    weights = {name: tensor.double() for name, tensor in tagger._model.weights.items()}
    text = [tokens[:4] for tokens in toy.tokens_of(toy.chunked(toy.shuffled(8, seed=3)))] + [[("Zzz-9", "new")]]
    for tokens, tagged in zip(text, tagger.tag_with_confidence(text, backend=backend), strict=True):
        paths, scores = path_scores(weights, emissions_of(tagger._model._features, weights["features"], tokens))
        best = paths[scores.argmax()]
        chances = scores.softmax(0)
        assert [tag for tag, _ in tagged] == [tagger.tags[tag] for tag in best]
        expected = [float(chances[[path[index] == tag for path in paths]].sum()) for index, tag in enumerate(best)]
        assert [confidence for _, confidence in tagged] == pytest.approx(expected, abs=1e-4)


def test_a_step_is_adagrad_on_the_gradient_of_the_margin_loss(monkeypatch):
    corpus = [sentence[:3] for sentence in CORPUS[:6]]
    data = RowTable.of(corpus, {}, False, "none").in_memory()
    monkeypatch.setattr(learner_module, "length_batches", lambda lengths, _: [_one_batch(lengths)])
    learner = CrfLearner(data, CrfOptions(dropout=0, margin=2.0), torch.device("cpu"))
    weights = {name: torch.zeros_like(tensor, dtype=torch.float64) for name, tensor in learner._weights.items()}
    squares = {name: torch.full_like(tensor, 0.1) for name, tensor in weights.items()}
    for number in (1, 2):
        weights = {name: tensor.detach().requires_grad_() for name, tensor in weights.items()}
        loss = 0
        for tokens, tags in zip(toy.tokens_of(corpus), toy.tags_of(corpus), strict=True):
            gold = tuple(map(data.tags.values.index, tags))
            paths, scores = path_scores(weights, emissions_of(learner._features, weights["features"], tokens))
            mistakes = torch.tensor([sum(map(int.__ne__, path, gold)) for path in paths])
            loss = loss + (scores + 2.0 * mistakes).logsumexp(0) - scores[paths.index(gold)]
        loss.backward()
        assert learner.run_epoch(number) == pytest.approx(loss.item() / len(data.tags.ids), rel=1e-4)
        for name, tensor in weights.items():
            squares[name] += tensor.grad**2
            weights[name] = tensor.detach() - 0.1 * tensor.grad / squares[name].sqrt()
            torch.testing.assert_close(learner._weights[name].double(), weights[name], atol=1e-4, rtol=0)


def _one_batch(lengths):
    return pad_group(lengths.cumsum(0) - lengths, lengths, lengths.device)


def test_past_the_bound_on_weights_the_commonest_features_stay(monkeypatch):
    monkeypatch.setattr(selection, "MAX_WEIGHTS", 4 * 300)
    features = Tagger.fit(CORPUS, kind="crf", epochs=1)._model._features
    seen = Counter()
    for tokens in toy.tokens_of(CORPUS):
        for word_features in features_at(features, tokens):
            seen.update(word_features)
    kept = named_rows(features)
    assert 200 < len(kept) <= 300
    assert min(seen[key] for key in kept) > max(n for key, n in seen.items() if key not in kept and "" not in key[1])
