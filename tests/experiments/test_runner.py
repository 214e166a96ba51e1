import json
import shutil
import tomllib
from pathlib import Path
from statistics import fmean, stdev

import pytest
import safetensors.torch

import torchhmm
from tests.support import toy
from torchhmm.cli import run
from torchhmm.experiments.board import Board

DATA = '[data]\ntrain = "train.txt"\ndev = 0.2\ntest = "test.txt"\n'
STUDY = f"""
seeds = [1, 2]
learning_curve = [0.25]
{DATA}
[models.plain]
preset = "bigram-add-alpha"
grid = {{ alpha = [1000.0, 0.01, 30.0] }}
published = 12.5
[models.crf]
epochs = 1
learning_rate = 0.002
"""
LSTM = "[models.bilstm]\nepochs = 3\nword_size = 4\ncharacter_size = 4\nhidden_size = 4\nlayers = 1\n"
RUN = Path("runs/study")


@pytest.mark.slow
def test_the_table_is_what_the_models_score(experiment):
    results, _ = experiment(STUDY)
    assert results == json.loads((RUN / "results.json").read_text())
    sentences = torchhmm.read_tagged("train.txt")
    test = torchhmm.read_tagged("test.txt")
    plain, crf = results["models"].values()

    by_alpha = {
        alpha: torchhmm.Tagger.fit(sentences[:40], preset="bigram-add-alpha", alpha=alpha) for alpha in (1000, 0.01, 30)
    }
    assert [trial["dev"] for trial in plain["grid"]] == [
        tagger.evaluate(sentences[40:]).accuracy for tagger in by_alpha.values()
    ]
    assert (plain["chosen"], len(plain["runs"])) == ({"alpha": 0.01}, 1)
    expected = by_alpha[0.01].evaluate(test)
    assert all(plain[key] == getattr(expected, key) for key in results["headings"])

    saved = [RUN / trial["files"]["model"] for trial in crf["runs"]]
    scores = [torchhmm.load(path).evaluate(test).accuracy for path in saved]
    assert (crf["accuracy"], crf["deviation"]) == pytest.approx((fmean(scores), stdev(scores)))
    assert [torchhmm.load(path).info()["training"]["seed"] for path in saved] == [1, 2]
    assert crf["model_bytes"] == fmean(path.stat().st_size for path in saved)
    assert crf["difference"]["value"] == pytest.approx(crf["accuracy"] - plain["accuracy"])
    assert crf["difference"]["low"] < crf["difference"]["value"] < crf["difference"]["high"]
    small, whole = crf["learning_curve"]
    assert small["tokens"] < whole["tokens"] / 3
    assert whole == {"tokens": results["data"]["train"]["tokens"], "test": scores[0]}

    predictions = RUN / plain["runs"][0]["files"]["predictions"]
    assert torchhmm.read_tagged(predictions) == test
    assert toy.tags_of(torchhmm.read_tagged(predictions, column="last")) == by_alpha[0.01].tag(toy.words_of(test))
    assert f"| plain | {plain['accuracy']:.2f} | 12.50 |" in (RUN / "results.md").read_text("utf-8")
    assert json.loads((RUN / "versions.json").read_text())["torchhmm"] == torchhmm.__version__


def test_chunking_is_ranked_by_f1_and_its_models_know_their_columns(experiment, capsys):
    Path("test.txt").write_text(
        toy.as_columns(toy.chunked([[("A", "DET"), ("dog", "NOUN"), ("cats", "NOUN"), ("x", "ADJ")]]))
    )
    results, _ = experiment(
        f"{DATA}input_columns = [2]\n[models.a]\npreset = 'most-frequent'\n[models.b]\nscheme = 'BIOES'"
    )
    first, second = results["models"].values()
    assert results["metric"] == "f1"
    assert second["difference"]["value"] == pytest.approx(second["f1"] - first["f1"])
    assert first["f1"] < second["f1"]
    assert run(["eval", str(RUN / "models/b/model.safetensors"), "test.txt", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["per_type"] == second["runs"][0]["test"]["per_type"]


@pytest.mark.slow
def test_the_resolved_config_repeats_the_run_from_anywhere(experiment, monkeypatch, capsys):
    first, _ = experiment(STUDY + "[models.presets]\ngrid.preset = ['most-frequent', 'default']")
    assert tomllib.loads((RUN / "config.toml").read_text())["models"]["crf"]["dropout"] == 0.3
    Path("elsewhere").mkdir()
    shutil.copy(RUN / "config.toml", "elsewhere")
    monkeypatch.chdir("elsewhere")
    assert run(["run", "config.toml", "--json"]) == 0
    second = json.loads(capsys.readouterr().out)
    for key in ("accuracy", "settings", "grid", "difference", "learning_curve"):
        assert [model[key] for model in second["models"].values()] == [model[key] for model in first["models"].values()]


@pytest.mark.slow
def test_running_again_trains_only_what_is_new_and_replaces_nothing_unasked(experiment):
    first, _ = experiment(STUDY)
    again, messages = experiment(STUDY + "[models.hmm]")
    assert {name: again["models"][name] for name in first["models"]} == first["models"]
    assert [line.split(":")[0] for line in messages.splitlines() if "trained in" in line] == [
        "hmm/model",
        "hmm/model-share-0.25",
    ]

    changed = STUDY.replace("epochs = 1", "epochs = 2")
    assert "results for crf from other data, settings or code" in experiment(changed)[1]
    assert json.loads((RUN / "results.json").read_text()) == again
    replaced, _ = experiment(changed, "--overwrite")
    assert (replaced["models"]["crf"]["settings"]["epochs"], replaced["models"]["plain"]) == (
        2,
        first["models"]["plain"],
    )
    Path("test.txt").write_text("dog NOUN B-NP\n")
    assert "results for plain, crf from other data" in experiment(changed)[1]
    assert "not an empty folder or an earlier run" in experiment(changed, "-o", ".", "--overwrite")[1]


@pytest.mark.slow
def test_an_interrupted_bilstm_goes_on_from_its_checkpoint(experiment, monkeypatch):
    def interrupt(board, name, value, step):
        if step == 2:
            raise KeyboardInterrupt

    assert experiment(DATA + LSTM, "-o", "whole")[0]
    with monkeypatch.context() as patch:
        patch.setattr(Board, "add_scalar", interrupt)
        assert experiment(DATA + LSTM)[0] is None
    assert experiment(DATA + LSTM)[1].count("restored") == 2
    model = "models/bilstm/seed-0.safetensors"
    assert (RUN / model).read_bytes() == Path("whole", model).read_bytes()
    assert not (RUN / "checkpoints").exists()


@pytest.mark.parametrize("format", ["conll", "conllu", "slash", "jsonl", "tags only"])
def test_a_prediction_file_scores_as_the_model_that_wrote_it(experiment, format):
    torchhmm.Tagger.fit(torchhmm.read_tagged("train.txt")[:40], preset="most-frequent").save("outside")
    assert (
        run(
            ["tag", "test.txt", "-m", "outside", "-o", "given", "--output-format", format.replace("tags only", "conll")]
        )
        == 0
    )
    if format == "tags only":
        Path("given").write_text(
            "".join(line.split()[-1] + "\n" for line in Path("given").read_text().splitlines() if line)
        )
    results, _ = experiment(f"{DATA}[models.trained]\npreset = 'most-frequent'\n[models.given]\npredictions = 'given'")
    trained, given = results["models"].values()
    assert given["accuracy"] == trained["accuracy"] < 100
    assert given["unknown_accuracy"] == trained["unknown_accuracy"]
    assert (given["difference"], given["train_seconds"]) == ({"value": 0, "low": 0, "high": 0}, None)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("a X\nb Y\n\nd X\n", "given:4: found 'd' where the test set has 'c'"),
        ("a/X b/Y\nc/X d/X\n", "given:2: the test set ends after 3 words"),
        ("a X\nb Y\n", "it has 2 of the test set's 3 words"),
        ("a X 0.9\nb Y 0.8\n\nc X 0.9\n", "such as '0.9', are not the data's"),
    ],
)
def test_a_prediction_file_that_does_not_match_is_refused(experiment, given, message):
    Path("test.txt").write_text("a X\nb Y\n\nc X\n")
    Path("given").write_text(given)
    assert message in experiment(f"{DATA}[models.given]\npredictions = 'given'")[1]


MINE = """
import torch

class Constant(torch.nn.Module):
    @classmethod
    def fit(cls, sentences, *, answer="NOUN", dev, seed, log):
        print("this is no result")
        model = cls()
        model.answer, model.noise = answer, torch.nn.Parameter(torch.rand(1))
        model.register_buffer("sizes", torch.tensor([len(sentences), len(dev), seed]))
        log("train/loss", model.noise.sum(), 1)
        sentences.clear()
        return model

    def tag(self, sentences):
        assert not self.training
        return [[self.answer] * len(words) for words in sentences]

class Short(Constant):
    def tag(self, sentences):
        return [["X"] for _ in sentences]

class Unbound:
    def fit(self, sentences):
        pass
"""


@pytest.mark.parametrize("target", ["mine:Constant", "mine.py:Constant"])
def test_an_imported_tagger_joins_with_its_grid_and_seeds(experiment, target):
    Path("mine.py").write_text(MINE)
    config = f"seeds = [3, 4]\n{DATA}[models.mine]\nimport = '{target}'\ngrid.answer = ['NUM', 'NOUN', '<b>|x']"
    results, _ = experiment(config)
    imported = results["models"]["mine"]
    gold = [tag for sentence in torchhmm.read_tagged("test.txt") for _, tag in sentence]
    assert imported["chosen"] == {"answer": "NOUN"}
    assert imported["accuracy"] == pytest.approx(100 * gold.count("NOUN") / len(gold))
    first, second = (safetensors.torch.load_file(RUN / trial["files"]["model"]) for trial in imported["runs"])
    assert (first["sizes"].tolist(), second["sizes"].tolist()) == ([40, 10, 3], [40, 10, 4])
    assert first["noise"] != second["noise"]
    assert "| &#60;b&#62;&#124;x |" in (RUN / "results.md").read_text("utf-8")
    Path("mine.py").write_text(MINE + "# edited\n")
    assert "from other data, settings or code" in experiment(config)[1]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("import = 'mine:Constant'\nanswr = 'X'", ":7: in [models.a], unknown key 'answr' (did you mean 'answer'?)"),
        ("import = 'mine.Constant'", "must look like"),
        ("import = 'no_such_module:Constant'", "cannot import it"),
        ("import = 'mine:Other'", "mine has no Other"),
        ("import = 'mine:Unbound'", "needs a classmethod"),
        ("import = 'mine:Short'", "strings for sentence"),
    ],
)
def test_an_imported_tagger_that_does_not_fit_is_refused(experiment, lines, message):
    Path("mine.py").write_text(MINE)
    results, messages = experiment(f"{DATA}[models.a]\n{lines}")
    assert results is None
    assert message in messages


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("baseline-against-viterbi", {"baseline": 90.41, "viterbi": 93.55}),
        ("alpha-grid", {"baseline": 86.57, "add-alpha": 88.56}),
    ],
)
def test_the_papers_experiments_give_the_manuals_figures(experiment, data, name, expected):
    config = (Path(torchhmm.__file__).parents[1] / "configs" / f"{name}.toml").read_text()
    results, _ = experiment(config, "--data", str(data))
    assert {model: round(results["models"][model]["accuracy"], 2) for model in expected} == expected
