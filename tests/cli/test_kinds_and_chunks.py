import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import torchhmm
from tests.support import toy

CHUNKED = toy.chunked(toy.shuffled(60))
SMALL = "--word-size 4 --character-size 4 --hidden-size 4 --layers 1"


@pytest.fixture
def chunks(shell):
    Path("chunks.txt").write_text(toy.as_columns(CHUNKED))
    status, _, message = shell("train tagger chunks.txt --input-column 2 -o chunker")
    assert status == 0
    assert "4 BIO chunk tags" in message
    return shell


@pytest.mark.parametrize("kind", ["crf", f"bilstm {SMALL}", f"bilstm-crf {SMALL}"])
def test_each_kind_trains_tags_and_is_scored(shell, kind):
    status, output, message = shell(f"train tagger train.txt --dev train.txt --epochs 2 --kind {kind} -o other")
    assert (status, output) == (0, "")
    assert "epoch 2: loss" in message
    assert sorted(path.name for path in Path().iterdir()) == ["model", "other", "train.txt"]
    assert json.loads(shell("info other --json")[1])["method"] == kind.split()[0]
    assert json.loads(shell("eval other train.txt --json")[1])["tokens"] == 48
    assert shell("tag -m other --confidence", "Dogs bark")[1].count("/") == 4


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bytes(shell):
    command = f"train tagger train.txt --kind bilstm-crf {SMALL} --epochs 25 -o"
    with subprocess.Popen(
        [sys.executable, "-m", "torchhmm", *command.split(), "broken"], stderr=subprocess.PIPE
    ) as process:
        assert process.stderr.readline().startswith(b"Read train.txt")
        assert process.stderr.readline().startswith(b"epoch 1:")
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not Path("broken").exists()
    assert "restored" in shell(f"{command} broken")[2]
    assert shell(f"{command} whole")[0] == 0
    assert Path("broken").read_bytes() == Path("whole").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "text", "expected"),
    [
        ("--pos-model model", "The old dog barks. Stop!", "[NP The old dog] [VP barks] .\n[VP Stop] !\n"),
        ("", "The/DET [dog]/NOUN barks/VERB", "[NP The -LSB-dog-RSB-] [VP barks]\n"),
        ("", "(S (NP (DET A) (NOUN cat)) (VERB sleeps))", "[NP A cat] [VP sleeps]\n"),
        ("", "The DET\ndog NOUN\n", "The DET B-NP\ndog NOUN I-NP\n"),
        ("--input-column pos", "pos,word\nDET,The\nNOUN,dog\n", "pos,word,predicted\nDET,The,B-NP\nNOUN,dog,I-NP\n"),
        ("--pos-model model --output-format conll", "The dog", "The\tDET\tB-NP\ndog\tNOUN\tI-NP\n\n"),
        (
            "--input-column pos",
            '{"tokens": ["A"], "pos": ["DET"]}',
            '{"tokens": ["A"], "pos": ["DET"], "tags": ["B-NP"]}\n',
        ),
        (
            "--input-column upos",
            "1\tA\t_\tDET\tDT\t_\t_\t_\t_\tX=y\n",
            "1\tA\t_\tDET\tDT\t_\t_\t_\t_\tX=y|Chunk=B-NP\n",
        ),
    ],
)
def test_chunking_every_format(chunks, options, text, expected):
    assert chunks(f"tag -m chunker {options}", text) == (0, expected, "")


def test_chunk_scores(chunks):
    report = chunks("eval chunker chunks.txt")[1].splitlines()
    assert [line.split()[:4] for line in report[:2]] == [
        ["chunks", "precision", "recall", "F1"],
        ["all", *["100.00"] * 3],
    ]
    scores = json.loads(chunks("eval chunker chunks.txt --json --pos-model model")[1])
    assert scores["f1"] > 80
    assert scores["per_type"].keys() == {"NP", "VP"}
    assert chunks("tag -m chunker chunks.txt --output-format conllu -o chunks.conllu")[0] == 0
    without_pos = [[(word, chunk_tag) for word, _, chunk_tag in sentence] for sentence in CHUNKED]
    assert torchhmm.read_tagged("chunks.conllu", column="chunk") == without_pos


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("tag -m chunker", "The dog barks.", "give --pos-model"),
        ("tag -m chunker", '{"text": "The dog"}', "<stdin>:1: raw text has no POS tags"),
        ("tag -m chunker --format conll", "The\ndog\n", "<stdin>:1: no input in column 2"),
        ("tag -m chunker", "1\tA\t_\tDET\tDT\t_\t_\t_\t_\t_\n", "give --input-column one of"),
        (
            "tag -m chunker --input-column upos",
            "1\tA\t_\t_\tDT\t_\t_\t_\t_\t_\n",
            "<stdin>:1: 'A' has no UPOS tag to read",
        ),
        ("tag -m chunker --pos-model en-xpos", "A dog", "choose one with its tag set"),
        ("tag -m model --pos-model model", "A dog", "a POS model reads plain words"),
        ("tag -m model --input-column 2", "A dog", "reads 0 input columns"),
        ("tag -m model --output-format brackets", "A dog", "do not spell chunks"),
        ("train tagger chunks.txt --input-column 2 --column 2 -o x", "", "both an input and the tags"),
        ("train tagger train.txt --input-column 2 -o x", "", "use CoNLL columns"),
        ("train tagger train.txt --epochs 2 -o x", "", "not of hmm"),
        ("train tagger train.txt --dev train.txt -o x", "", "choose another --kind"),
        ("train tagger train.txt --kind crf --checkpoint x -o x", "", "a file of its own"),
        ("train tagger train.txt --kind bilstm --vectors none.txt -o x", "", "none.txt: no such file"),
        ("train tagger train.txt --kind crf --device cuda:99 -o x", "", "cannot use device"),
    ],
)
def test_a_mistake_gets_one_line(chunks, command, text, message):
    status, output, error = chunks(command, text)
    assert (status, output, error.count("\n")) == (1, "", 1)
    assert message in error
