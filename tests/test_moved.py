"""What a released version pickled, or saved with `torch.save`, opens whole and gives the answers that it gave then."""

import json
import pickle
import subprocess
import sys

import pytest
import torch

from tests.support.saved_objects import FIXTURES, LAYERS, OBJECTS, flattened, scores
from torchhmm import nn

RELEASES = sorted(path.parent for path in FIXTURES.glob("*/answers.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def assert_answers_as_then(release, name, answer):
    expected = json.loads((release / "answers.json").read_text())[name]
    for leaf, then in zip(flattened(answer), expected, strict=True):
        assert leaf == (pytest.approx(then, rel=1e-4, abs=1e-5, nan_ok=True) if isinstance(then, float) else then)


def test_there_are_fixtures():
    assert "ebd6004" in [folder.name for folder in RELEASES]


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_saved_whole(release, name):
    make, use = LAYERS[name]
    layer = torch.load(release / "layers.pt", weights_only=False)[name]
    for old, new in zip(layer.modules(), make().modules(), strict=True):
        assert type(old) is type(new)
        assert [name for name in vars(new) if not hasattr(old, name)] == []
    assert_answers_as_then(release, name, use(layer))


@pytest.mark.parametrize("name", LAYERS)
def test_a_state_dict(release, name):
    make, use = LAYERS[name]
    layer = make()
    layer.load_state_dict(torch.load(release / "state-dicts.pt")[name])
    assert_answers_as_then(release, name, use(layer))


@pytest.mark.parametrize("name", OBJECTS)
def test_a_pickle(release, name):
    _, use = OBJECTS[name]
    saved = pickle.loads((release / "objects.pickle").read_bytes())[name]
    assert_answers_as_then(release, name, use(saved))


def test_a_layer_that_the_user_has_declared_safe(release):
    with torch.serialization.safe_globals([nn.Gaussian]):
        layer = torch.load(release / "gaussian.pt", weights_only=True)
    torch.testing.assert_close(layer.means.detach(), scores(2, 2))


@pytest.mark.slow
def test_the_files_open_in_a_program_that_has_not_imported_torchhmm(release):
    program = (
        "import pickle, torch; torch.load('layers.pt', weights_only=False); pickle.load(open('objects.pickle', 'rb'))"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=release).returncode == 0


def test_other_missing_modules_stay_missing():
    with pytest.raises(ModuleNotFoundError):
        import torchhmm.tagging.nothing  # noqa: F401
