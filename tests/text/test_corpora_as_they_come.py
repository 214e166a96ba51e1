"""Corpora in the shapes in which they are published."""

from pathlib import Path

import pytest

import torchhmm
from torchhmm import InputError

CATS = [[("Cats", "N"), ("nap", "V")], [("Owls", "N"), ("hoot", "V")]]
VERTICAL = (
    '<text id="1">\n<s n="1">\nCats\tN\tcat\nnap\tV\tnap\n</s>\n<s n="2">\nOwls\tN\towl\nhoot\tV\thoot\n</s>\n</text>\n'
)
NAMED_ONCE = "Sentence #,Word,Tag\nSentence: 1,Cats,N\n,nap,V\nSentence: 2,Owls,N\n,hoot,V\n"
FILES = {
    "named-once.csv": NAMED_ONCE,
    "numbered.csv": "sentence_id;words;labels\n7;Cats;N\n7;nap;V\n8;Owls;N\n8;hoot;V\n",
    "sentence_last.csv": "Tag,Word,Sentence #\nN,Cats,Sentence: 1\nV,nap,\nN,Owls,Sentence: 2\nV,hoot,\n",
    "underscores.txt": "Cats_N nap_V\nOwls_N hoot_V\n",
    "vertical.txt": VERTICAL,
    "five.txt": "# sent_id = 1\n1\tCats\tN\t-\t-\n2\tnap\tV\t-\t-\n\n"
    "# sent_id = 2\n1\tOwls\tN\t-\t-\n2\thoot\tV\t-\t-\n",
    "array.json": '[\n{"tokens": ["Cats", "nap"],\n "pos_tags": ["N", "V"]},\n'
    '{"tokens": ["Owls", "hoot"], "pos_tags": ["N", "V"]}\n]',
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_each_layout_gives_the_same_sentences(tmp_path, name, line_end):
    (tmp_path / name).write_bytes(FILES[name].replace("\n", line_end).encode())
    assert torchhmm.read_tagged(tmp_path / name) == CATS


@pytest.mark.parametrize("name", ["vertical.txt", "named-once.csv"])
def test_tagging_adds_a_column_and_keeps_the_rest(shell, name):
    Path(name).write_text(FILES[name])
    status, output, _ = shell(f"tag -m model {name}")
    assert status == 0
    for before, after in zip(FILES[name].splitlines(), output.splitlines(), strict=True):
        assert after.startswith(before)
        assert (after == before) == before.startswith("<")


def test_a_quoted_cell_may_hold_a_tab(tmp_path):
    (tmp_path / "a.tsv").write_text('word\ttag\n"Barn\towls"\tN\n"\t"\nhoot\tV\n')
    assert torchhmm.read_tagged(tmp_path / "a.tsv") == [[("Barn\towls", "N"), ('"', '"'), ("hoot", "V")]]


def test_spans_become_tags(tmp_path):
    path = tmp_path / "a.jsonl"
    path.write_text('{"text": "NewYork City and Oslo", "label": [[17, 21, "LOC"], [3, 12, "LOC"]]}\n')
    assert torchhmm.read_tagged(path) == [
        [("New", "O"), ("York", "B-LOC"), ("City", "I-LOC"), ("and", "O"), ("Oslo", "B-LOC")]
    ]
    path.write_text('{"text": "New York", "spans": [{"start": 0, "end": 8, "label": "A"}, [4, 8, "B"]]}\n')
    with pytest.raises(InputError, match=r"a\.jsonl:1: its spans overlap"):
        torchhmm.read_tagged(path)


def test_a_broken_array_names_the_line(tmp_path):
    (tmp_path / "a.json").write_text('[\n{"tokens": ["a"], "tags": ["X"]},\n{"tokens": ["b"], "tags": []}]')
    with pytest.raises(InputError, match=r"a\.json:3: 1 tokens but 0 tags"):
        torchhmm.read_tagged(tmp_path / "a.json")


@pytest.mark.parametrize("kind", ["hmm", "crf"])
@pytest.mark.parametrize(("scheme", "prefixes"), [("BILOU", "BILOU"), ("BMES", "BMEOS")])
def test_other_schemes_are_spans_and_are_written_back(tmp_path, kind, scheme, prefixes):
    words = ["San", "Juan", "Bay", "or", "Peru"]
    tags = [prefix if prefix == "O" else f"{prefix}-LOC" for prefix in prefixes]
    torchhmm.Tagger.fit([list(zip(words, tags, strict=True))], kind=kind).save(tmp_path / "model")
    tagger = torchhmm.load(tmp_path / "model")
    assert (tagger.scheme, tagger.tag([words])) == (scheme, [tags])
    assert tagger.chunk([words]) == [[("LOC", 0, 3), ("LOC", 4, 5)]]
    assert tagger.tag([["Juan"]])[0][0] in ("O", tags[-1])


def test_one_mistyped_tag_is_named_with_its_line(shell):
    Path("typo.conll").write_text("See O\nSan B-LOC\nJuan I-LOC\n\nPeru B-LOC\nis o\n")
    status, _, message = shell("train tagger typo.conll -o out")
    assert (status, message.count("typo.conll:6: 'o' is not a chunk tag")) == (0, 1)
    with pytest.warns(UserWarning, match="'o' is not a chunk tag"):
        torchhmm.Tagger.fit(torchhmm.read_tagged("typo.conll"))


def test_one_endless_sentence_gets_a_warning(shell):
    Path("endless.conll").write_text("a X\nb Y\n" * 3000)
    assert "endless.conll:1: this sentence has 6,000 words" in shell("train tagger endless.conll -o out")[2]


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_features_can_be_the_tags(shell, backend):
    treebank = "1\tCats\tcat\tNOUN\tNNS\t{}\t0\troot\t_\t_\n2\t!\t!\tPUNCT\t.\t{}\t1\tpunct\t_\t_\n\n"
    Path("train.conllu").write_text(treebank.format("Number=Plur", "_"))
    Path("wrong.conllu").write_text(treebank.format("_", "Mood=Imp"))
    assert shell("train tagger train.conllu --column feats -o model")[0] == 0
    assert shell(f"tag -m model wrong.conllu --backend {backend}")[1] == treebank.format("Number=Plur", "_")
