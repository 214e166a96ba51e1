import json
import sys
from pathlib import Path

import pytest

from tests.support import toy
from torchhmm.cli import run


@pytest.fixture
def experiment(capsys, monkeypatch, tmp_path):
    """Runs a config beside train.txt and test.txt. Gives its results, or None; and its messages."""

    def call(config, *flags, encoding="utf-8"):
        Path("study.toml").write_bytes(config.encode(encoding))
        status = run(["run", "study.toml", "--json", *flags])
        output, messages = capsys.readouterr()
        assert (status == 0) == bool(output)
        return json.loads(output or "null"), messages

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCHHMM_DATA", raising=False)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    # Pictures are slow, so only the tests that look at them have any.
    for module in ("runner", "measuring"):
        monkeypatch.setattr(f"torchhmm.experiments.{module}.can_draw", lambda: False)
    Path("train.txt").write_text(toy.as_columns(toy.chunked(toy.shuffled(50))))
    Path("test.txt").write_text(toy.as_columns(toy.chunked(toy.shuffled(20, seed=1))))
    yield call
    sys.modules.pop("mine", None)
