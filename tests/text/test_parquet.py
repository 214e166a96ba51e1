"""Parquet as the output of `tag`, and Parquet files that are odd or damaged."""

import gzip
import json
import os
from decimal import Decimal
from pathlib import Path

import pytest

import torchhmm
from torchhmm import InputError
from torchhmm.storage import parquet_writing

pa = pytest.importorskip("pyarrow", reason="needs the parquet extra")
pq = pytest.importorskip("pyarrow.parquet")

SENTENCES = [["the", "dog"], [], ["Tromsø", "barks", "."]]


def named_tags(path):
    table = pq.read_table(path)
    names = json.loads(table.schema.metadata[b"huggingface"])["info"]["features"]["tags"]["feature"]["names"]
    return [None if tags is None else [names[tag] for tag in tags] for tags in table["tags"].to_pylist()]


def test_other_columns_keep_their_values_and_types(shell, monkeypatch):
    monkeypatch.setattr(parquet_writing, "_GROUP_BYTES", 1)
    table = pa.table(
        {
            "id": pa.array([1, 2, None], pa.uint8()),
            "tokens": pa.array(SENTENCES, pa.large_list(pa.large_string())),
            "sound": [b"\xff\x00", b"", None],
            "price": [Decimal("1.50"), None, Decimal("0.01")],
            "time": pa.array([1, 2**62, None], pa.timestamp("ms", "UTC")),
            "genre": pa.array(["a", "b", "a"]).dictionary_encode(),
            "notes": pa.array([[("k", 1)], [], None], pa.map_(pa.string(), pa.int16())),
        }
    )
    pq.write_table(table.append_column("confidences", [[0.5] * 3]), "in.parquet", row_group_size=2)
    assert shell("tag -m model in.parquet in.parquet -o out.parquet") == (0, "", "")
    written = pq.read_table("out.parquet").drop_columns("tags")
    assert written.schema.types == pq.read_table("in.parquet").drop_columns("confidences").schema.types
    assert written.equals(pa.concat_tables([table, table]).cast(written.schema))
    assert named_tags("out.parquet") == torchhmm.load("model").tag(SENTENCES * 2)
    assert pq.ParquetFile("out.parquet").num_row_groups == 4
    assert sorted(os.listdir()) == ["in.parquet", "model", "out.parquet", "train.txt"]


@pytest.mark.parametrize("source", ["in.txt", "in.parquet"])
def test_raw_text_gains_tokens_and_offsets(shell, source):
    Path("in.txt").write_text("The dog barks.")
    pq.write_table(pa.table({"text": ["The dog barks."]}), "in.parquet")
    expected = json.loads(shell(f"tag -m model {source} --confidence --output-format jsonl")[1])
    assert shell(f"tag -m model {source} --confidence --output-format parquet -o out")[0] == 0
    [row] = pq.read_table("out").to_pylist()
    assert row | {"tags": named_tags("out")[0]} == expected


@pytest.mark.filterwarnings("default:no one Parquet type")
def test_the_types_of_json_fields_fit_every_row(shell, monkeypatch):
    monkeypatch.setattr(parquet_writing, "_GROUP_BYTES", 1)
    rows = [
        {"tokens": [], "score": 1, "id": 1, "empty": {}, "huge": 2**60 + 1},
        {"tokens": ["dog"], "score": 0.5, "id": "b", "late": {"a": [1]}, "huge": 0.5},
    ]
    Path("in.jsonl").write_text("\n".join(map(json.dumps, rows)))
    status, _, message = shell("tag -m model in.jsonl -o out.parquet")
    assert (status, message.count("are JSON text")) == (0, 3)
    assert pq.read_table("out.parquet").drop_columns("tags").to_pydict() == {
        "tokens": [[], ["dog"]],
        "score": [1.0, 0.5],
        "id": ["1", '"b"'],
        "empty": ["{}", None],
        "huge": [str(2**60 + 1), "0.5"],
        "late": [None, {"a": [1]}],
    }


def test_a_bad_row_keeps_its_place_and_gets_no_tags(shell):
    pq.write_table(pa.table({"tokens": [["a", None], ["dog"]], "tags": [["old", "old"], ["old"]]}), "in.parquet")
    Path("out.parquet").write_text("earlier")
    assert "in.parquet:1: " in shell("tag -m model in.parquet -o out.parquet")[2]
    assert Path("out.parquet").read_text() == "earlier"
    assert shell("tag -m model in.parquet -o out.parquet --keep-going")[0] == 0
    assert named_tags("out.parquet") == [None, *torchhmm.load("model").tag([["dog"]])]
    assert [problem is None for problem in pq.read_table("out.parquet")["problem"].to_pylist()] == [False, True]


def test_a_run_that_fails_while_converting_is_resumed(shell, monkeypatch):
    def fill_the_disk(*_):
        raise OSError(28, "No space left on device")

    shell("tag -m model train.txt -o unbroken.parquet")
    with monkeypatch.context() as patch:
        patch.setattr(pq.ParquetWriter, "write_table", fill_the_disk)
        assert "--resume" in shell("tag -m model train.txt -o out.parquet")[2]
    assert not os.path.exists("out.parquet")
    monkeypatch.setattr("torchhmm.streaming.driver.answer_block", None)  # so that nothing can be tagged again
    assert shell("tag -m model train.txt -o out.parquet --resume")[0] == 0
    assert Path("out.parquet").read_bytes() == Path("unbroken.parquet").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.parquet --output-format parquet", "only to a file"),
        ("a.parquet --output-format parquet -o out.gz", "its own compression"),
        ("a.parquet train.txt -o out.parquet", "train.txt: this is not Parquet"),
        ("a.parquet b.parquet -o out.parquet", "b.parquet: its columns"),
        ("twice.parquet", "the same name"),
        ("a.parquet.gz", "name the unpacked file"),
        ("pointer.parquet", "does not begin as Parquet"),
    ],
)
def test_what_cannot_be_done_is_refused(shell, arguments, cause):
    pq.write_table(pa.table({"tokens": SENTENCES}), "a.parquet")
    pq.write_table(pa.table({"words": SENTENCES}), "b.parquet")
    pq.write_table(pa.table([SENTENCES, SENTENCES], names=["tokens", "tokens"]), "twice.parquet")
    Path("a.parquet.gz").write_bytes(gzip.compress(Path("a.parquet").read_bytes()))
    Path("pointer.parquet").write_text("version 1\nsize 1234\n")
    status, output, message = shell(f"tag -m model {arguments}")
    assert (status, output, cause in message) == (1, "", True)


def test_a_file_without_rows_gives_one_without_rows(shell):
    pq.write_table(pa.table({"tokens": SENTENCES}).slice(0, 0), "in.parquet")
    Path("in.txt").write_text("")
    for source in ["in.parquet", "in.txt"]:
        assert shell(f"tag -m model {source} -o out.parquet")[0] == 0
        assert pq.read_table("out.parquet").to_pydict() == {"tokens": [], "tags": []}


def test_a_changed_letter_in_the_output_is_noticed(shell):
    shell("tag -m model --pretokenized -o out.parquet", "Wxqzjk barks\n")
    Path("out.parquet").write_bytes(Path("out.parquet").read_bytes().replace(b"Wxqzjk", b"Wxqzjj"))
    with pytest.raises(InputError, match="cut short or damaged"):
        torchhmm.read_tagged("out.parquet")
