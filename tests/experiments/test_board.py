"""Asks TensorBoard's own web application what it would show."""

import json
from pathlib import Path

import pytest
from tensorboard import default, program
from tensorboard.backend import application
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from werkzeug.test import Client

CONFIG = """
learning_curve = [0.5]
[data]
train = "train.txt"
dev = 0.2
test = "test.txt"
[models.hmm]
[models.crf]
epochs = 3
grid.dropout = [0.1, 0.2]
"""


def dashboard(folder):
    board = program.TensorBoard(default.get_plugins())
    board.configure(argv=["", "--logdir", folder])
    events = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(folder)
    events.Reload()
    provider = data_provider.MultiplexerDataProvider(events, folder)
    return Client(
        application.TensorBoardWSGIApp(board.flags, board.plugin_loaders, provider, board.assets_zip_provider, events)
    )


@pytest.mark.slow
def test_curves_hyperparameters_and_confusions_are_shown(experiment, monkeypatch):
    pytest.importorskip("matplotlib", reason="needs the plot extra")
    for module in ("runner", "measuring"):
        monkeypatch.setattr(f"torchhmm.experiments.{module}.can_draw", lambda: True)
    results, _ = experiment(CONFIG)
    client = dashboard("runs/study/tensorboard")

    def get(route, **query):
        return client.get(f"/data/plugin/{route}", query_string=query)

    def curve(run, tag):
        return [point[1:] for point in get("scalars/scalars", run=run, tag=tag).json]

    losses = curve("crf/seed-0", "train/loss")
    assert [step for step, _ in losses] == [step for step, _ in curve("crf/seed-0", "dev/accuracy")] == [1, 2, 3]
    assert losses[0][1] > losses[2][1]
    assert curve("hmm/model", "test/accuracy") == [[0, pytest.approx(results["models"]["hmm"]["accuracy"])]]

    columns = get("hparams/experiment", request=json.dumps({"experimentName": ""})).json["hparamInfos"]
    assert {"model", "seed", "smoothing", "dropout"} <= {column["name"] for column in columns}
    request = {"experimentName": "", "allowedStatuses": ["STATUS_UNKNOWN"], "startIndex": 0, "sliceSize": 20}
    groups = get("hparams/session_groups", request=json.dumps(request)).json["sessionGroups"]
    trials = {group["name"]: group for group in groups}
    assert trials["crf/grid-2"]["hparams"]["dropout"] == 0.2
    metrics = {metric["name"]["tag"]: metric["value"] for metric in trials["crf/grid-2"]["metricValues"]}
    assert metrics["result/dev"] == pytest.approx(results["models"]["crf"]["grid"][1]["dev"])

    for run, tag in (("crf/seed-0", "confusions"), ("_report", "speed"), ("_report", "learning_curves")):
        (image,) = get("images/images", run=run, tag=tag).json
        assert client.get(f"/data/plugin/images/individualImage?{image['query']}").data.startswith(b"\x89PNG")
    assert "<table>" in get("text/text", run="_report", tag="results/text_summary").json[0]["text"]
    assert "![learning curves](learning_curves.png)" in Path("runs/study/results.md").read_text("utf-8")
