import os
from pathlib import Path

import pytest

import torchhmm
from torchhmm.experiments.config import Config
from torchhmm.experiments.runner import TASKS
from torchhmm.storage.toml_table import Table

DATA = '[data]\ntrain = "train.txt"\ntest = "test.txt"\n'


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (f"seed = [1]\n{DATA}[models.a]", "study.toml:1: unknown key 'seed' (did you mean 'seeds'?)"),
        (f"{DATA}colum = 2\n[models.a]", ":4: in [data], unknown key 'colum' (did you mean 'column'?)"),
        (f"{DATA}[model.a]", ":4: unknown key 'model' (did you mean 'models'?)"),
        (
            f"{DATA}[models.a]\nalpha = 1\n[models.b]\n# alpah\nalpah = 1",
            ":8: in [models.b], unknown key 'alpah' (did you mean 'alpha'?)",
        ),
        (
            f"{DATA}[models.a]\ngrid = {{ ordre = [\n1,\n2] }}",
            ":5: in [models.a.grid], unknown key 'ordre' (did you mean 'order'?)",
        ),
        (f"{DATA}[models.a]\nprediction = 'x'", "did you mean 'predictions'"),
        (
            f"{DATA}[models.a]\nkind = 'bilstm_crf'",
            ":5: in [models.a], unknown kind 'bilstm_crf' (did you mean 'bilstm-crf'?)",
        ),
        (f"{DATA}[models.crf]\nepoch = 1", "did you mean 'epochs'"),
        (f"{DATA}[models.a]\npreset = 'most_frequent'", ":5: in [models.a], unknown preset"),
        (f"{DATA}dev = 0.1\n[models.a]\n[models.a.grid]\nalpha = [1, -1]", ":7: in [models.a.grid], alpha must be"),
        (f"{DATA}[models.a]\ngrid.alpha = [1, 2]", "a grid is searched on dev"),
        (f"{DATA}[models.a]\ngrid.alpha = 1", "alpha must be a list"),
        (f"{DATA}[models.a]\ngrid.alpha = []", "lists no value"),
        (f"{DATA}[models.a]\nalpha = 1\ngrid.alpha = [1]", "both set and searched"),
        (f"{DATA}[models.a]\nscheme = 'BIO'", "do not spell chunks"),
        (f"{DATA}[models.bilstm]\nvectors = 'glove.txt'", ":5: in [models.bilstm], there is no 'glove.txt'"),
        (f"{DATA}[models.'../up']", "rename it"),
        (f"{DATA}[models.a]\n[models.A]", "only in case"),
        (f"{DATA}[[models]]", "models must be a table"),
        (DATA, "there is no model"),
        (f"baseline = 'hm'\n{DATA}[models.hmm]", ":1: unknown model 'hm' (did you mean 'hmm'?)"),
        (f"task = 'taging'\n{DATA}[models.a]", "did you mean 'tagging'"),
        (f"task = 'chunking'\n{DATA}[models.a]", "is not a chunk tag"),
        (f"seeds = [1, 1]\n{DATA}[models.a]", "seeds must be different"),
        (f"seeds = [true]\n{DATA}[models.a]", "seeds must be a whole number"),
        (f"learning_curve = [100]\n{DATA}[models.a]", "lists shares"),
        (f"{DATA}dev = 10\n[models.a]", ":4: in [data], dev must be a path, or a share"),
        (f"{DATA}dev = 0.999\n[models.a]", "there is nothing in train"),
        ("[data]\ntrain = 'train.txt'\n[models.a]", "test is missing"),
        ("[data]\ntrain = 'ewt/train'\ntest = 0.1\n[models.a]", "name the data folder with --data"),
        (f"{DATA}column = upos\n", "study.toml:4: not valid TOML"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_gets_one_line_before_anything_is_written(experiment, config, message):
    results, messages = experiment(config)
    assert results is None
    assert message in messages
    assert messages.count("\n") == 1
    assert not Path("runs").exists()


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_a_config_as_windows_saves_it(experiment, encoding, ending):
    results, _ = experiment(f'{DATA}[models."été"]'.replace("\n", ending), encoding=encoding)
    assert list(results["models"]) == ["été"]


def test_paths_are_found_in_the_data_folder(experiment, monkeypatch):
    os.renames("train.txt", "corpora/train.txt")
    assert experiment(f"{DATA}[models.a]", "--data", "corpora")[0]["data"]["train"]["sentences"] == 50
    monkeypatch.setenv("TORCHHMM_DATA", "corpora")
    assert experiment(f"{DATA}[models.a]")[0] is not None


@pytest.mark.parametrize(
    "path", sorted((Path(torchhmm.__file__).parents[1] / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_shipped_configs_are_valid(data, path):
    table = Table.read(str(path), str(data), None)
    config = Config.of(table)
    if any(entry.name == "transformer" for entry in config.models):
        pytest.importorskip("transformers", reason="needs the transformers extra")
    name = table.get("task", str, default="tagging")
    task = TASKS[name](config, name)
    assert all(task.system(entry, point).settings for entry in config.models for point in entry.points())
