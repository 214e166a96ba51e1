import io
import sys
from pathlib import Path

import pytest

from tests import toy
from torchhmm.cli import run


@pytest.fixture
def shell(capsys, monkeypatch, tmp_path):
    """Runs a command in a folder that holds train.txt, and a model trained on it."""

    def call(command, text=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return run(command.split()), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    Path("train.txt").write_text("".join(" ".join(map("/".join, pairs)) + "\n" for pairs in toy.SENTENCES))
    status, output, message = call("train tagger train.txt -o model")
    assert (status, output) == (0, "")
    assert "48 words in 10 sentences" in message
    return call
