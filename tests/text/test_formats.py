import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchhmm import InputError, Tagger, read_tagged
from torchhmm.nn.distributed import Ranks
from torchhmm.streaming.driver import Run, drive
from torchhmm.streaming.work import NUMBERED, Settings
from torchhmm.tagging.files.job import TaggingJob
from torchhmm.tagging.model import Decoding
from torchhmm.text.corpus import INPUT_FORMATS, OUTPUT_FORMATS, CorpusFile
from torchhmm.text.formats.record import Labels, Record

SENTENCES = [
    [("#", "SYM"), ("1/2", "NUM"), ("_", "X"), ("café", "NOUN")],
    [("Go", "VERB"), (",", "PUNCT"), ('"', "PUNCT")],
]


def conllu_row(number, word, upos="_", xpos="_", misc="_"):
    return f"{number}\t{word}\t_\t{upos}\t{xpos}\t_\t_\t_\t_\t{misc}\n"


def table(row):
    return "".join(
        "".join(row(number, *pair) for number, pair in enumerate(pairs, start=1)) + "\n" for pairs in SENTENCES
    )


def quoted(word):
    return '"' + word.replace('"', '""') + '"' if word in ',"' else word


FILES = {
    "conllu": table(conllu_row),
    "conllu with spaces": table(conllu_row).replace("\t", "  "),
    "tabs": table(lambda _, word, tag: f"{word}\t{tag}\n"),
    "spaces": "-DOCSTART- -X- O\n\n" + table(lambda _, word, tag: f"{word} {tag}  O\n"),
    "numbered": table(lambda number, word, tag: f"{number}\t{word}\t{tag}\n"),
    "header": "POS\tWord\n# a comment\n" + table(lambda _, word, tag: f"{tag}\t{quoted(word)}\n"),
    "commas": table(lambda _, word, tag: f"{quoted(word)},{tag}\n"),
    "semicolons": table(lambda _, word, tag: f"{quoted(word)};{tag}\n").replace("\n\n", "\n;\n"),
    "slash": "".join(" ".join(map("/".join, pairs)) + "\n" for pairs in SENTENCES),
    "jsonl": "".join(json.dumps({"tokens": [w for w, _ in s], "tags": [t for _, t in s]}) + "\n" for s in SENTENCES),
    "penn": "".join("( (S (NP (-NONE- *))\n  " + " ".join(f"({t} {w})" for w, t in s) + ") )\n" for s in SENTENCES),
}
SAVINGS = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n \n" + text.replace("\n\n", "\n\n\t\n\n")).encode(),
    "trailing spaces": lambda text: text.replace("\n", " \n").encode(),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(content, name="corpus.txt"):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    folder = tmp_path_factory.mktemp("formats")
    return save


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", FILES)
def test_every_format_is_detected_and_read_however_it_was_saved(saved, kind, saving):
    path = saved(SAVINGS[saving](FILES[kind]))
    assert read_tagged(path) == SENTENCES
    words = [record.words for record in CorpusFile(path, needs_tags=False) if record.words]
    assert words == [[word for word, _ in pairs] for pairs in SENTENCES]


@pytest.mark.parametrize(
    "prose",
    [
        "and/or",
        "24/7 w/o TCP/IP help",
        "Hello world\nGood morning\n",
        "Hello.\nYes!\nNo.\n",
        "(He left (sadly) then.) So.",
        "1 apple\n2 pears\n",
        "[1] A footnote.",
        "{braces} here",
        "http://a.org/b http://a.org/c",
        "# Title\n\nText here.",
        "Yes, sir\nNo, madam\n",
        "Good morning .\nThank you .\n",
        "So do I\nNor am I\n",
        "1\tA whole sentence.\n2\tAnd another.\n",
        "",
    ],
)
def test_prose_is_not_mistaken_for_a_corpus(saved, prose):
    assert CorpusFile(saved(prose), needs_tags=False).format == "text"


def retagged(paths, format=None, confidence=False, column="upos"):
    """By a tagger that knows one tag."""
    job = TaggingJob(Tagger.fit([[("a", "NEW")]]), Decoding(None, None, "auto", confidence), column, format)
    drive(job, Run(paths, f"{paths[0]}.out"), Settings("tag", {}, []), Ranks())
    return Path(f"{paths[0]}.out").read_bytes().decode()


def awkward_conllu(upos, xpos):
    return (
        "\n# text = can't\u2028 1 000\n"
        + conllu_row("1-2", "can't")
        + conllu_row(1, "ca", upos, xpos)
        + conllu_row(2, "n't", upos, xpos, "SpaceAfter=No ")
        + conllu_row("2.1", "gone", "VERB", "VBN")
        + conllu_row(3, "1 000\u0085", upos, xpos)
        + "\n \n\n# alone\n\n"
        + conllu_row(1, "#", upos, xpos).rstrip("\n")
    )


@pytest.mark.parametrize(("mark", "ending"), [("", "\n"), ("", "\r\n"), ("\ufeff", "\r")])
def test_conllu_keeps_every_other_byte(saved, mark, ending):
    def text(upos, xpos):
        return mark + awkward_conllu(upos, xpos).replace("\n", ending)

    path = saved(text("_", "OLD"))
    assert retagged([path]) == text("NEW", "OLD")
    assert retagged([path], column="xpos") == text("_", "NEW")


def test_conllu_confidence_replaces_an_earlier_one(saved):
    path = saved(conllu_row(1, "a", misc="Confidence=0.1|Gloss=x"))
    assert retagged([path], confidence=True) == conllu_row(1, "a", "NEW", misc="Gloss=x|Confidence=1.0000")


def test_two_files_do_not_run_together(saved):
    path = saved(conllu_row(1, "a").rstrip("\n"))
    assert retagged([path, path]) == conllu_row(1, "a", "NEW") + "\n" + conllu_row(1, "a", "NEW").rstrip("\n")


def test_columns_gain_a_last_column(saved):
    assert retagged([saved("word tag\r\na X\r\n\r\nb Y")], confidence=True) == (
        "word tag predicted confidence\r\na X NEW 1.0000\r\n\r\nb Y NEW 1.0000"
    )
    assert retagged([saved("We\nlove\nNew York\n.\n", "words.conll")]) == "We\tNEW\nlove\tNEW\nNew York\tNEW\n.\tNEW\n"


def test_json_lines_keep_their_other_fields(saved):
    assert json.loads(retagged([saved('{"id": 7, "text": "Hi! Go", "tags": []}')])) == {
        "id": 7,
        "text": "Hi! Go",
        "tokens": ["Hi", "!", "Go"],
        "offsets": [[0, 2], [2, 3], [4, 6]],
        "tags": ["NEW"] * 3,
    }


def test_conllu_from_raw_text_satisfies_the_conllu_package(saved):
    conllu = pytest.importorskip("conllu", reason="needs the bench extra")
    first, second = conllu.parse(retagged([saved("I can't go.\r\nFine.")], "conllu"))
    assert first.metadata == {"sent_id": "1", "text": "I can't go."}
    assert dict(first[1]["misc"]) == {"SpaceAfter": "No", "TokenRange": "2:4"}
    assert (second[0]["form"], second[0]["upos"], second[0]["misc"]["TokenRange"]) == ("Fine", "NEW", "13:17")


@pytest.mark.parametrize("format", [name for name in OUTPUT_FORMATS if name != "brackets"])
@given(
    sentences=st.lists(
        st.lists(st.text("a#_/,;\\(é\u00a0\u2028", min_size=1, max_size=4), min_size=1, max_size=4), max_size=3
    )
)
def test_what_is_written_reads_back(saved, format, sentences):
    text = "".join(OUTPUT_FORMATS[format](Record(words=words), Labels(["T"] * len(words))) for words in sentences)
    text = text.replace(NUMBERED, "# sent_id = 1")
    assert read_tagged(saved(text), format=format) == [[(word, "T") for word in words] for words in sentences]


def test_choosing_a_column(saved):
    assert read_tagged(saved(conllu_row(1, "a", "DET", "DT")), column="xpos") == [[("a", "DT")]]
    assert read_tagged(saved("a DT B-NP\n"), column=3) == [[("a", "B-NP")]]
    assert read_tagged(saved("DT a\n"), column=1, word_column=2) == [[("a", "DT")]]
    assert read_tagged(saved('{"words": ["a"], "pos": [4]}'), column="pos") == [[("a", "4")]]


def test_a_very_deep_tree(saved):
    assert read_tagged(saved("(X " * 50_000 + "(N a)" + ")" * 50_000, "deep.mrg")) == [[("a", "N")]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (conllu_row(1, "a", "X") + "2\tb\tX\n", ":2: expected 10 tab-separated fields, found 3"),
        (conllu_row(1, "a", "X") + conllu_row("two", "b", "X"), ":2: expected a word ID"),
        (conllu_row(1, "a", "X") * 2, ":2: word 1 follows other words"),
        (conllu_row(1, "a"), ":1: 'a' has no UPOS tag"),
        ("a X\nb X\nNew York X\n", ":3: expected 2 columns, found 3"),
        ("a\tX\nb\tX\nc\n", ":3: expected 2 columns, found 1"),
        ("My report\t\n\na\tX\nb\tX\n", ":1: no tag in column 2"),
        ("a\tX\tO\nb\t\tO\n", ":2: no tag in column 2"),
        ("a/X b/X\nc/X d\n", ":2: expected word/TAG, found 'd'"),
        ('{"tokens": ["a"], "tags": ["X"]}\n{"tokens": [', ":2: not valid JSON"),
        ('{"tokens": ["a"], "tags": []}', ":1: 1 tokens but 0 tags"),
        ('{"tokens": "a b"}', ':1: "tokens" must be a list'),
        ("(S (N a))\n(S (N b)\n", ":2: the tree that starts here is never closed"),
        ("(S (N a))\n" + "(X " * 100_001, ":2: the tree is more than 100,000 brackets deep"),
        ("(S (N a)))\n", r":1: unexpected '\)'"),
        ("(S (N a) (N b c))\n", ":1: unexpected 'c' after 'N b'"),
    ],
    ids=lambda text: text[:40],
)
def test_a_malformed_line_is_named(saved, content, message):
    with pytest.raises(InputError, match=f"corpus.txt{message}"):
        read_tagged(saved(content))


@pytest.mark.parametrize("format", [None, *INPUT_FORMATS])
@given(
    kind=st.sampled_from(sorted(FILES)),
    at=st.integers(0, 90),
    cut=st.integers(0, 30),
    noise=st.text('\t\n ,;"()/#1{[a\0', max_size=4),
)
def test_damage_is_read_or_refused_but_never_crashes(saved, format, kind, at, cut, noise):
    path = saved(FILES[kind][:at] + noise + FILES[kind][at + cut :])
    for needs_tags in (False, format not in ("text", "pretokenized")):
        refusal = path
        try:
            records = list(CorpusFile(path, needs_tags=needs_tags, format=format))
        except InputError as error:
            refusal = str(error)
        else:
            assert not needs_tags or all(len(record.words) == len(record.tags) for record in records)
        assert refusal.startswith(path)
