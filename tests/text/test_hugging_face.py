"""Corpora as the `datasets` library holds and stores them."""

from pathlib import Path

import pytest

import torchhmm
from torchhmm import InputError, Tagger

datasets = pytest.importorskip("datasets", reason="needs the integrations extra")

ENTITIES = [[("Otters", "O"), ("like", "O"), ("Tromsø", "B-LOC")], [("Peru", "B-LOC"), ("grows", "O")]]


def make_dataset(ner_tags=((0, 0, 1), (1, 0))):
    columns = {
        "tokens": [["Otters", "like", "Tromsø"], ["Peru", "grows"]],
        "pos": [[0, 1, 0], [0, 1]],
        "ner_tags": list(map(list, ner_tags)),
    }
    features = {
        "tokens": datasets.Sequence(datasets.Value("string")),
        "pos": datasets.Sequence(datasets.ClassLabel(names=["N", "V"])),
        "ner_tags": datasets.Sequence(datasets.ClassLabel(names=["O", "B-LOC"])),
    }
    return datasets.Dataset.from_dict(columns, datasets.Features(features))


def test_parquet_is_read_with_its_label_names(tmp_path):
    path = tmp_path / "train.parquet"
    datasets.concatenate_datasets([make_dataset()] * 1500).to_parquet(path, batch_size=700)
    assert torchhmm.read_tagged(path) == ENTITIES * 1500
    assert torchhmm.read_tagged(path, column="pos")[1] == [("Peru", "N"), ("grows", "V")]


def test_faults_in_parquet_are_named(tmp_path):
    path = tmp_path / "test.parquet"
    make_dataset(ner_tags=[(0, 0, 1), (-1, -1)]).to_parquet(path)
    with pytest.raises(InputError, match=r"test\.parquet:2: "):
        torchhmm.read_tagged(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cut short or damaged"):
        torchhmm.read_tagged(path)


def test_the_commands_take_parquet(shell):
    make_dataset().to_parquet("train.parquet")
    assert shell("train tagger train.parquet -o model")[0] == 0
    assert shell("tag -m model train.parquet -o tagged.jsonl")[0] == 0
    assert torchhmm.read_tagged(Path("tagged.jsonl"), column="tags") == ENTITIES


def test_fit_and_evaluate_take_a_dataset():
    dataset = make_dataset()
    assert Tagger.fit(dataset).evaluate(ENTITIES).f1 == 100
    with_inputs = Tagger.fit(dataset, column="ner_tags", input_columns=["pos"])
    assert with_inputs.tag([[("Peru", "N"), ("grows", "V")]]) == [["B-LOC", "O"]]
    assert with_inputs.evaluate(make_dataset(ner_tags=[(0, 0, 1), (0, 0)])).accuracy == 80
    with pytest.raises(InputError, match="no column chunks, only tokens, pos, ner_tags"):
        Tagger.fit(dataset, column="chunks")


def test_tagged_parquet_is_loaded_with_all_its_label_names(shell, tmp_path):
    make_dataset().to_parquet("train.parquet")
    shell("train tagger train.parquet -o model")
    assert shell("tag -m model train.parquet -o tagged.parquet")[0] == 0
    tagged = datasets.Dataset.from_parquet("tagged.parquet", cache_dir=str(tmp_path / "cache"))
    assert tagged.remove_columns("tags").features == make_dataset().features
    assert tagged.remove_columns("tags").to_dict() == make_dataset().to_dict()
    assert list(map(tagged.features["tags"].feature.int2str, tagged["tags"])) == [["O", "O", "B-LOC"], ["B-LOC", "O"]]
