import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def python(*arguments, text="", **environment):
    environment = os.environ | environment
    return subprocess.run(
        [sys.executable, *arguments], input=text, capture_output=True, encoding="utf-8", env=environment, cwd=ROOT
    )


@pytest.mark.slow
def test_raw_text_from_the_shell():
    process = python("-m", "torchhmm", "tag", text="They can't book that flight.\n")
    assert (process.returncode, process.stderr) == (0, "")
    assert process.stdout == "They/PRON ca/AUX n't/PART book/VERB that/DET flight/NOUN ./PUNCT\n"


@pytest.mark.parametrize(
    "command",
    [
        "",
        "tag",
        "parse",
        "diacritize",
        "synthesize",
        "eval",
        "run",
        "info",
        "doctor",
        *(f"train {kind}" for kind in ("tagger", "parser", "diacritizer", "voice")),
    ],
)
@pytest.mark.slow
def test_help_does_not_import_torch(command):
    process = python("-X", "importtime", "-m", "torchhmm", *command.split(), "--help")
    imported = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert process.returncode == 0
    assert "Usage" in process.stdout
    assert "typer" in imported
    assert "torch" not in imported


@pytest.mark.slow
def test_everything_works_without_numba():
    code = """
import sys; sys.modules["numba"] = None
import torch, torchhmm
print(torchhmm.load("en-upos").tag([["Dogs", "bark"]])[0][0], end=" ")
print(torchhmm.viterbi(torch.eye(2)[None], torch.zeros(2, 2)).paths.tolist())
from torchhmm.cli import run
sys.exit(run(["tag", "--backend", "fused"]))
"""
    process = python("-c", code)
    assert (process.returncode, process.stdout) == (1, "NOUN [[0, 1]]\n")
    assert process.stderr == "torchhmm: backend 'fused' needs Numba; run `pip install numba`, or use 'auto'\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "broken", ["numba.core.caching._CacheLocator.ensure_cache_path", "numba.core.caching.IndexDataCacheFile.save"]
)
def test_kernels_work_when_their_cache_cannot_be_written(monkeypatch, broken):
    pytest.importorskip("numba")
    from torchhmm.ops.kernels.cpu import kernel

    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(broken, refuse)
    assert kernel(lambda number: number + 1)(1) == 2


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly(tmp_path):
    (tmp_path / "text").write_text("the dog barks\n" * 60_000)
    command = [sys.executable, "-m", "torchhmm", "tag", "--pretokenized", "--backend", "torch", str(tmp_path / "text")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, cwd=ROOT) as process:
        assert process.stdout.readline().startswith(b"the/DET")
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.slow
def test_pretokenized_lines_keep_their_places(shell):
    assert shell("tag -m model --pretokenized", "The dog\n\nStop !") == (
        0,
        "The/DET dog/NOUN\n\nStop/VERB !/PUNCT\n",
        "",
    )
    assert shell("tag -m model") == (0, "", "")


def test_json_lines_carry_offsets_and_confidences(shell):
    _, output, _ = shell("tag -m model --output-format jsonl --confidence", "The dog barks. Stop!")
    _, second = map(json.loads, output.splitlines())
    assert all(0.5 < confidence <= 1 for confidence in second.pop("confidences"))
    assert second == {"tokens": ["Stop", "!"], "offsets": [[15, 19], [19, 20]], "tags": ["VERB", "PUNCT"]}


@pytest.mark.parametrize("format", ["conllu", "conll", "slash", "jsonl"])
def test_a_model_agrees_with_its_own_output(shell, format):
    assert shell(f"tag -m model train.txt --output-format {format} -o tagged") == (0, "", "")
    scores = json.loads(shell("eval model tagged --json")[1])
    assert (scores["accuracy"], scores["tokens"], scores["confusions"]) == (100, 48, [])


@pytest.mark.slow
def test_a_model_remembers_its_column(shell):
    row = "1\tDogs\t_\t{}\t{}\t_\t_\t_\t_\t_\n\n".format
    Path("gold.conllu").write_text(row("NOUN", "X"))
    shell("train tagger gold.conllu --column xpos -o fine")
    assert shell("tag -m fine", row("_", "_"))[1] == row("_", "X")
    assert shell("tag --column xpos", row("_", "_"))[1] == row("_", "NNS")
    assert json.loads(shell("eval fine gold.conllu --json")[1])["accuracy"] == 100
    assert "check --column" in shell("eval fine gold.conllu --column upos")[2]


@pytest.mark.slow
def test_the_report_prints_tags_as_they_are(shell):
    Path("gold").write_text("The/DET dog/[bold] barks/:smile: ./\x1b[2J\n")
    status, output, _ = shell("eval model gold --plot matrix.png")
    rows = [line.split() for line in output.splitlines()]
    assert status == 0
    assert ["all", "25.00", "4"] in rows
    assert all(row in rows for row in (["[bold]", "NOUN", "1"], [":smile:", "VERB", "1"], ["\\x1b[2J", "PUNCT", "1"]))
    assert Path("matrix.png").read_bytes().startswith(b"\x89PNG")


def test_swapped_columns_get_a_warning(shell):
    assert "more tags than words" in shell("train tagger - -o other", "DET the\nNOUN dog\nNOUN cat\n")[2]


@pytest.mark.slow
def test_output_is_utf_8_in_any_locale():
    process = python("-m", "torchhmm", "tag", text="café\n", LC_ALL="C", PYTHONIOENCODING="ascii", PYTHONUTF8="0")
    assert process.stdout.startswith("café/")


@pytest.mark.slow
def test_training_goes_on_over_unlabelled_text(shell):
    Path("raw.txt").write_text("The zorb sleeps. They read the zorb.")
    assert shell("train tagger train.txt --unlabelled raw.txt --unlabelled-weight 1 -o other")[0] == 0
    assert ["unlabelled", "tokens", "9"] in [line.split() for line in shell("info other")[1].splitlines()]
    assert shell("tag -m other", "zorb")[1] == "zorb/NOUN\n"


def test_info_shows_how_a_model_was_trained(shell):
    shell("train tagger train.txt -o other --preset bigram-add-alpha --alpha 0.5 --prune")
    options = json.loads(shell("info other --json")[1])["options"]
    assert (options["order"], options["alpha"], options["prune"]) == (1, 0.5, True)
    assert ["smoothing", "add-alpha"] in [line.split() for line in shell("info other")[1].splitlines()]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("tag absent.txt", "absent.txt: no such file"),
        ("tag -m train.txt", "train.txt: not a torchhmm model"),
        ("tag -m model train.txt -o train.txt", "overwrite its own input"),
        ("tag -m model train.txt -o model", "overwrite its own input"),
        ("tag -m model train.txt --format conllu -o out", "train.txt:1: expected 10 tab-separated fields"),
        ("tag --device nowhere", "cannot use device 'nowhere'"),
        ("tag --beam 0", "--beam"),
        ("tag --colum upos", "--colum"),
        ("tag --column lemma", "unknown column 'lemma'"),
        ("train tagger train.txt", "--output"),
        ("train tagger - -o out", "no tagged words"),
        ("train tagger train.txt -o no/model", "folder does not exist"),
        ("train tagger train.txt -o out --smoothing kneserney", "did you mean 'kneser-ney'"),
        ("eval model train.txt --plot out", "must end in .png"),
        ("info absent", "no such model"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(shell, command, message):
    status, output, complaint = shell(command)
    assert status != 0
    assert output == ""
    assert message in complaint
    assert complaint.count("\n") == 1
    assert sorted(os.listdir()) == ["model", "train.txt"]
