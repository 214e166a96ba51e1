"""A CRF's heaviest weights name what decides its tags."""

import json

import pytest

from torchhmm import InputError, Tagger


@pytest.fixture(scope="module")
def tagger():
    sentences = [[(first, "FIRST"), ("w", f"AFTER-{first}")] for first in ("x", "y", "z")]
    return Tagger.fit(sentences * 20, kind="crf")


def test_a_feature_names_the_values_that_were_seen_with_its_tag(tagger):
    features = tagger.heaviest_weights(10_000).features
    for first in ("x", "y", "z"):
        assert [weight.tag for weight in features if weight.cause == f"word[-1]='{first}'"] == [f"AFTER-{first}"]
        pair = f"word[-1]='{first}' word[0]='w'"
        assert [weight.tag for weight in features if weight.cause == pair] == [f"AFTER-{first}"]
    assert [weight.weight for weight in features] == sorted((weight.weight for weight in features), reverse=True)


def test_info_lists_them(shell, tagger):
    tagger.save("crf")
    listed = json.loads(shell("info crf --weights 3 --json")[1])
    assert listed["features"] == [weight._asdict() for weight in tagger.heaviest_weights(3).features]
    assert listed["transitions"][0]["cause"] == "FIRST"
    assert listed["features"][2]["tag"] in shell("info crf --weights 3")[1]


def test_other_kinds_have_none():
    with pytest.raises(InputError, match="only a tagger of kind crf"):
        Tagger.fit([[("a", "X")]]).heaviest_weights()
