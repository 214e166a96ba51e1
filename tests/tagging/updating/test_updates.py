"""What an update of every kind of tagger must do."""

from functools import cache
from pathlib import Path

import pytest

import torchhmm
from tests.support import toy
from tests.tagging.transformer import tiny
from torchhmm import InputError, Tagger

OLD = toy.shuffled(100)
HELD_OUT = toy.shuffled(40, seed=1)
NOVEL = [("Ŵow", "INTJ"), ("the", "DET"), ("wolves", "NOUN"), ("howl", "VERB"), (".", "PUNCT")]
NEW = [NOVEL] * 10 + toy.shuffled(20, seed=2)
LEARNT = ["crf", "bilstm", "bilstm-crf", "transformer"]
every_kind = pytest.mark.parametrize("kind", ["hmm", *LEARNT])
learnt_kinds = pytest.mark.parametrize("kind", LEARNT)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    @cache
    def encoder():
        return tiny.save_encoder(tmp_path_factory.mktemp("encoder"))

    def fit(kind, sentences=OLD, **changes):
        if kind == "transformer":
            return tiny.fit(encoder(), sentences, epochs=4, batch_words=50, crf=True, **changes)
        small_batches = {} if kind == "hmm" else {"batch_words": 50}
        return Tagger.fit(sentences, kind=kind, **toy.KINDS[kind] | small_batches | changes)

    return fit


@pytest.fixture(scope="module")
def trained(fit):
    return cache(fit)


def one_epoch(kind):
    return {} if kind == "hmm" else {"epochs": 1}


def saved_bytes(tagger, tmp_path):
    tagger.save(tmp_path / "saved")
    return (tmp_path / "saved").read_bytes()


@pytest.mark.slow
@every_kind
def test_it_learns_new_words_and_tags_and_keeps_the_old(kind, trained, tmp_path):
    tagger = trained(kind)
    before = saved_bytes(tagger, tmp_path)
    # These networks are too small to learn at their default rates.
    tiny_network = {"epochs": 8, "learning_rate": 0.006 if kind == "transformer" else 0.02}
    updated = tagger.update(NEW, credit="Ours", **{} if kind in ("hmm", "crf") else tiny_network)
    assert updated.evaluate([NOVEL]).accuracy == 100
    assert updated.evaluate(HELD_OUT).accuracy > tagger.evaluate(HELD_OUT).accuracy - 5
    assert (updated.knows("wolves"), updated.knows("Boris")) == (True, True)
    assert saved_bytes(tagger, tmp_path) == before

    [entry] = updated.info()["training"]["updates"]
    new_words = {word for sentence in NEW for word, _ in sentence if not tagger.knows(word)}
    expected = {"sentences": 30, "new_words": len(new_words), "new_tags": ["INTJ"], "credit": "Ours"}
    assert expected.items() <= entry.items()
    assert updated.info()["options"] == tagger.info()["options"]

    updated.save(tmp_path / "updated")
    loaded = torchhmm.load(tmp_path / "updated")
    text = toy.words_of(NEW)
    assert loaded.tag_with_confidence(text) == updated.tag_with_confidence(text)
    assert loaded.update(NEW, **one_epoch(kind)).info()["training"]["updates"][:-1] == [entry]


@learnt_kinds
def test_it_starts_from_the_same_scores(kind, fit):
    """New words, characters and inputs shift rows and keys. With no learning, old text must not notice."""
    tagger = fit(kind, toy.chunked(OLD))
    novel = [("Ŵůž", "NEW", "B-NP"), ("ŷŷq", "NEW", "I-NP")]
    updated = tagger.update([novel] * 3, epochs=1, learning_rate=1e-12)
    text = toy.tokens_of(toy.chunked(HELD_OUT))
    expected = toy.tags_of(tagger.tag_with_confidence(text))
    assert toy.tags_of(updated.tag_with_confidence(text)) == [pytest.approx(row, abs=1e-4) for row in expected]


@pytest.mark.parametrize("kind", ["bilstm", "transformer"])
def test_a_new_tag_starts_just_behind_the_tag_that_its_words_had(kind, trained):
    tagger = trained(kind)
    updated = tagger.update([[("The", "ARTICLE"), ("dog", "NOUN")]], epochs=1, learning_rate=1e-12)
    arrays = updated.pack().arrays
    twin = tagger.tags.index("DET")
    assert arrays["output.weight"][-1].tolist() == arrays["output.weight"][twin].tolist()
    assert updated.tag([["The", "dog"]]) == [["DET", "NOUN"]]


@every_kind
def test_the_tag_map_scheme_column_and_privacy_carry_over(kind, fit, tmp_path):
    settings = {"tag_map": {"B-N": "B-NP"}, "scheme": "BIOES", "drop_contacts": True, "column": "3"}
    tagger = fit(kind, toy.chunked(OLD[:20]), **settings)
    # These have no tag that can stand alone, but the model has.
    new = [[("ann@example.org", "X", "B-N"), ("Ltd", "X", "I-NP"), ("so", "ADV", "B-ADVP"), ("far", "ADV", "I-ADVP")]]
    updated = tagger.update(new * 3, **one_epoch(kind))
    assert set(updated.tags) - set(tagger.tags) == {"B-ADVP", "E-ADVP"}
    assert (updated.scheme, updated.knows("Ltd"), updated.knows("ann@example.org")) == ("BIOES", True, False)
    assert tagger.info()["training"].items() <= updated.info()["training"].items()
    assert not any(b"ann@example.org" in array.tobytes() for array in updated.pack().arrays.values())


def test_pretrained_vectors_are_kept(fit, tmp_path):
    (tmp_path / "vectors").write_text("dog 1 2\nlynx 3 -1\n")
    tagger = fit("bilstm", OLD[:10], vectors=tmp_path / "vectors")
    updated = tagger.update(NEW, epochs=1)
    assert updated.pack().arrays["vectors"].tolist() == tagger.pack().arrays["vectors"].tolist()


@pytest.mark.parametrize("kind", ["crf", "bilstm"])
def test_a_checkpoint_resumes_only_the_same_update(kind, trained, tmp_path):
    tagger = trained(kind)
    checkpoint = tmp_path / "checkpoint"
    other = tagger.update(NEW, dev=NEW, epochs=1, checkpoint=checkpoint)
    epochs = []
    resumed = tagger.update(NEW, dev=NEW, epochs=2, checkpoint=checkpoint, on_epoch=epochs.append)
    assert [epoch.restored for epoch in epochs] == [True, False]
    assert saved_bytes(resumed, tmp_path) == saved_bytes(tagger.update(NEW, dev=NEW, epochs=2), tmp_path)
    with pytest.raises(InputError, match="checkpoint"):
        other.update(NEW, dev=NEW, epochs=2, checkpoint=checkpoint)


@every_kind
def test_on_a_gpu(kind, fit, gpu):
    updated = fit(kind).to(gpu).update(NEW, **one_epoch(kind))
    assert torchhmm.tagging.tagger.model_of(updated).device == gpu
    assert updated.tag([["The", "dog", "barks"]], backend="torch") == [["DET", "NOUN", "VERB"]]


@pytest.mark.parametrize(
    ("kind", "sentences", "arguments", "message"),
    [
        ("hmm", [[]], {}, "no tagged words"),
        ("hmm", [["dog"]], {}, r"sentences\[0\]\[0\] must be"),
        ("hmm", toy.chunked(NEW), {}, "reads 0 inputs"),
        ("hmm", NEW, {"weight": 0}, "weight must be"),
        ("hmm", NEW, {"weight": float("nan")}, "weight must be"),
        ("hmm", NEW, {"order": 1}, "keeps the order"),
        ("hmm", NEW, {"epochs": 1}, "not of hmm"),
        ("crf", NEW, {"weight": 2}, "weight is for kind hmm"),
        ("crf", NEW, {"epochs": 0}, "epochs must be"),
        ("crf", NEW, {"epoch": 1}, "epoch"),
        ("crf", NEW, {"distributed": True}, "only kind hmm"),
    ],
)
def test_mistakes(kind, sentences, arguments, message, trained):
    with pytest.raises(InputError, match=message):
        trained(kind).update(sentences, **arguments)


def test_a_chunker_refuses_plain_tags():
    with pytest.raises(InputError, match="is not a chunk tag"):
        Tagger.fit([[("a", "B-NP"), ("b", "O")]]).update(NEW)


def test_the_command(shell):
    Path("new.txt").write_text("Wow/INTJ wolves/NOUN howl/VERB\n")
    status, _, message = shell("train tagger new.txt --from model --weight 2 -o new")
    assert status == 0
    assert "did not have the tags INTJ" in message
    assert "3 words in 1 sentences" in message
    assert torchhmm.load("new").tag([["Wow", "wolves"], ["The", "dog"]]) == [["INTJ", "NOUN"], ["DET", "NOUN"]]
    assert "update 1 weight 2.0" in " ".join(shell("info new")[1].split())


def test_the_command_reads_the_columns_of_the_first_training(shell):
    for name, word in {"old": "dog", "new": "cat"}.items():
        Path(f"{name}.conllu").write_text(f"1\t{word}\t_\tNOUN\tNN\t_\t0\troot\t_\t_\n\n")
    assert shell("train tagger old.conllu --kind crf --column xpos --input-column upos -o old")[0] == 0
    assert shell("train tagger new.conllu --from old --epochs 2 -o new")[0] == 0
    updated = torchhmm.load("new")
    assert (updated.tags, updated.inputs, updated.info()["training"]["updates"][0]["epochs_run"]) == (["NN"], 1, 2)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--from model -o model", "overwrite its own input"),
        ("--from model --kind hmm -o new", "keeps the --kind"),
        ("--from model --order 1 -o new", "keeps the order"),
        ("--from model --dev train.txt -o new", "no use for --dev"),
        ("--weight 2 -o new", "--from"),
    ],
)
def test_mistakes_in_the_command(flags, cause, shell):
    status, _, message = shell(f"train tagger train.txt {flags}")
    assert status != 0
    assert cause in message


def test_a_crf_keeps_its_gazetteers_and_its_feature_function(tmp_path):
    def features(words):
        return [{"size": len(word) / 3, "last": word[-1]} for word in words]

    tagger = Tagger.fit(OLD, kind="crf", epochs=2, gazetteers={"names": ["Anna", "Boris"]}, features=features)
    text = toy.words_of(HELD_OUT)
    expected = toy.tags_of(tagger.tag_with_confidence(text))
    unmoved = tagger.update([[("ŷŷq", "NOUN")]] * 3, epochs=1, learning_rate=1e-12)
    assert toy.tags_of(unmoved.tag_with_confidence(text)) == [pytest.approx(row, abs=1e-4) for row in expected]

    tagger.update(NEW).save(tmp_path / "updated")
    loaded = torchhmm.load(tmp_path / "updated")
    assert loaded.with_features(features).evaluate([NOVEL]).accuracy == 100
    with pytest.raises(InputError, match="with_features"):
        loaded.update(NEW)
