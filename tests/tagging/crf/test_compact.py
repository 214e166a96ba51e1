"""Rounding a CRF's weights, and the file that stores them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import torchhmm
from tests.support import toy
from torchhmm.storage.model_file import ModelFile, read_model
from torchhmm.tagging.crf import compact

TABLES = arrays(np.float16, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-100, 100, width=16))


@given(table=TABLES, keys=st.sets(st.integers(0, 2**63 - 1)))
def test_storing_loses_nothing(table, keys):
    file = ModelFile("tagger", 3, {}, {"features": table, "keys.0": np.array(sorted(keys), np.int64)})
    restored = compact.expanded(compact.compacted(file))
    assert np.array_equal(compact.read_table(restored, *table.shape), table)
    assert restored.arrays["keys.0"].tolist() == sorted(keys)


@given(table=TABLES)
def test_rounding_moves_a_weight_little_however_light_the_table_is(table):
    weights = torch.tensor(table)
    error = (compact.rounded(weights).double() - weights.double()).abs().max()
    assert error <= min(1 / 128, weights.double().abs().max() / 64)


def test_a_saved_crf_is_small_and_answers_the_same(tmp_path):
    corpus = toy.chunked(toy.shuffled(400))
    tagger = torchhmm.Tagger.fit(corpus, kind="crf", epochs=2, scheme="BIOES")
    tagger.save(tmp_path / "model")
    loaded = torchhmm.load(tmp_path / "model")
    assert loaded.info() == tagger.info()
    assert loaded.tag_with_confidence(toy.tokens_of(corpus)) == tagger.tag_with_confidence(toy.tokens_of(corpus))
    stored = read_model(tmp_path / "model").arrays
    table_bytes = sum(array.nbytes for name, array in stored.items() if name.startswith("features"))
    assert table_bytes < tagger._model.weights["features"].nbytes / 2


def test_a_crf_of_version_2_is_saved_as_it_was(tmp_path):
    saved = Path(__file__).parents[2] / "fixtures/tagger-v2-crf.safetensors"
    torchhmm.load(saved).save(tmp_path / "model")
    again = read_model(tmp_path / "model")
    assert again.format_version == 2
    np.testing.assert_equal(again.arrays, read_model(saved).arrays)


@pytest.mark.parametrize("heaviest", [0.0, float("inf")])
def test_a_table_without_a_scale_is_left_alone(heaviest):
    table = torch.tensor([[0.0, heaviest]])
    assert torch.equal(compact.rounded(table), table)
