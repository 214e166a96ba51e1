"""Corpora in the shapes in which they are published."""

import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchhmm
from torchhmm import InputError
from torchhmm.text.corpus import CorpusFile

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
    "blank-row.csv": NAMED_ONCE.replace(",nap", ",,\n,nap"),
    "never-named.csv": "word,tag,sentence_id\nCats,N,\nnap,V,\n\nOwls,N,\nhoot,V,\n",
}
FILES["array.jsonl"] = FILES["array.json"]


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


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    sentences=st.lists(
        st.lists(
            st.tuples(st.sampled_from(["a", "#", "é"]), st.sampled_from(["", "\n", ",,\n"])), min_size=1, max_size=4
        ),
        min_size=1,
        max_size=5,
    ),
    is_named_once=st.booleans(),
    block_bytes=st.integers(1, 60),
)
def test_only_names_divide_named_sentences_wherever_blocks_are_cut(
    tmp_path_factory, sentences, is_named_once, block_bytes
):
    text = "word,sentence_id,tag\n"
    for number, rows in enumerate([[("first", "")], *sentences]):
        for index, (word, blank_row) in enumerate(rows):
            text += f"{word},{'' if is_named_once and index else number},X\n{blank_row}"
    path = tmp_path_factory.getbasetemp() / "named.csv"
    path.write_text(text, encoding="utf-8")
    file = CorpusFile(str(path), needs_tags=True)
    records = [record for block in file.text.blocks(block_bytes, file.cuts) for record in file.records(block)]
    expected = [["first"], *([word for word, _ in rows] for rows in sentences)]
    assert [record.words for record in records if record.words] == expected
    assert "".join(line for record in records for line in record.lines) == text


def test_numbered_tags_get_names_that_the_model_remembers(shell):
    Path("numbers.jsonl").write_text('{"tokens": ["See", "San", "Juan"], "ner_tags": [0, 1, 2]}\n')
    Path("other.jsonl").write_text('{"tokens": ["See", "San", "Juan"], "ner_tags": [2, 0, 1]}\n')
    Path("names.txt").write_bytes("B-LOC\r\nI-LOC\r\nO\r\n".encode("utf-16"))
    assert "name them with --labels" in shell("train tagger numbers.jsonl -o model")[2]
    assert "3 BIO chunk tags" in shell("train tagger numbers.jsonl --labels O,B-LOC,I-LOC -o model")[2]
    for gold in ["numbers.jsonl", "other.jsonl --labels names.txt"]:
        assert json.loads(shell(f"eval model {gold} --json")[1])["f1"] == 100
    assert "numbers.jsonl:1: the tag '2' has no name" in shell("eval model numbers.jsonl --labels O,B-LOC")[2]
    assert "no list of names" in shell("eval model numbers.jsonl --labels missing.txt")[2]


GAPS = {
    "gap.conllu": "".join(
        f"{n}\t{word}\t_\t{tag}\t{tag}\t_\t0\t_\t_\t_\n"
        for n, word, tag in [(1, "Owls", "N"), (2, "hoot", "_"), (3, "loudly", "R")]
    ),
    "gap.csv": "word,tag\nOwls,N\nhoot,\nloudly,R\n",
    "gap.tsv": "Owls\tN\nhoot\t\nloudly\tR\n",
    "null.jsonl": '{"tokens": ["Owls", "hoot", "loudly"], "tags": ["N", null, "R"]}\n',
    "negative.jsonl": '{"tokens": ["Owls", "hoot", "loudly"], "tags": [0, -100, 2]}\n',
}


@pytest.mark.parametrize("name", GAPS)
def test_a_word_without_a_tag_is_counted_and_its_sentence_stays_whole(shell, name):
    Path(name).write_text(GAPS[name])
    Path("rest.txt").write_text("Cats/N hoot/V softly/R\n" * 3)
    Path("whole.txt").write_text("Owls/N hoot/V loudly/R\n")
    training = "train tagger rest.txt --labels N,V,R --preset bigram-add-alpha"
    status, _, message = shell(f"{training} {name} -o around")
    assert (status, "--allow-untagged" in message) == (1, True)
    assert f"No tag on 1 of 12 words, first at {name}:" in shell(f"{training} {name} --allow-untagged -o around")[2]
    shell(f"{training} whole.txt -o whole")
    probe = [["Owls", "loudly", "hoot", "new"]]
    assert torchhmm.load("around").tag_with_confidence(probe) == torchhmm.load("whole").tag_with_confidence(probe)

    _, output, message = shell(f"eval around {name} --labels N,V,R --allow-untagged --json")
    assert (json.loads(output)["tokens"], json.loads(output)["accuracy"]) == (2, 100)
    assert "No tag on 1 of 3 words" in message


def test_an_untagged_word_is_still_context_in_scoring(shell):
    Path("train.txt").write_text("they/P fish/V\n" * 3 + "the/D fish/N\n" * 3)
    Path("gold.conll").write_text("they _\nfish V\n\nthe _\nfish N\n\nthe _\n")
    shell("train tagger train.txt --preset bigram-add-alpha -o model")
    assert json.loads(shell("eval model gold.conll --allow-untagged --json")[1])["accuracy"] == 100
    corpora = "gold.conll train.txt --dev gold.conll --dev train.txt"
    message = shell(f"train tagger {corpora} --kind crf --epochs 1 --allow-untagged -o model")[2]
    assert "left out 1 sentence with no tag at all" in message
    assert "Left 3 sentences with an untagged word out of --dev" in message


def test_training_says_what_it_read(shell):
    Path("a.csv").write_text("Sentence #,Word,POS,Tag\nSentence: 1,Oslo,NNP,B-geo\n,sleeps,VBZ,O\n")
    reading, summary = shell("train tagger a.csv --input-column POS -o model")[2].splitlines()
    columns = "words from column 2 ('Word'), inputs from column 3 ('POS') and tags from column 4 ('Tag')"
    assert reading == f"Read a.csv as conll, with {columns}: 'Oslo' is 'B-geo'"
    assert "2 words in 1 sentence, with 2 BIO chunk tags" in summary


@pytest.mark.parametrize(
    ("sentence", "doubt"),
    [
        ("cat cat N\nnaps nap V\n\n", "many tags are the words themselves"),
        ("cat _ N\nnaps _ V\n\n", "every word has the tag '_'"),
        ("cat N\n\nnaps V\n\n", "every sentence has one word"),
        ("17 N\n52 V\n\n", "the words are numbers"),
    ],
)
def test_training_warns_of_a_likely_misreading(shell, sentence, doubt):
    Path("a.conll").write_text(sentence * 10)
    assert f"warning: {doubt}" in shell("train tagger a.conll -o model")[2]
