"""Every public function, class and method has a docstring whose example runs as written."""

import doctest
import inspect
import re
import shutil
from functools import reduce
from pathlib import Path

import pytest

import torchhmm

SURFACE = (Path(__file__).parent / "surface.txt").read_text("utf-8").splitlines()
NAMES = [line.partition("(")[0] for line in SURFACE if not line.startswith("torchhmm ")]


def resolve(name):
    return reduce(getattr, name.split("."), torchhmm)


def is_attribute(value):
    """A class's docstring shows its attributes, so they need no example of their own."""
    return not callable(value)


CALLABLES = [name for name in NAMES if not is_attribute(resolve(name))]


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_names_every_argument(name):
    value = resolve(name)
    text = (inspect.getdoc(value) or "").partition(">>>")[0]
    pinned = next(line for line in SURFACE if line.partition("(")[0] == name)
    arguments = inspect.signature(value).parameters if "(" in pinned else ()
    assert text
    assert [word for word in arguments if word != "self" and not re.search(rf"\b{word}\b", text)] == []


@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    if name == "Voice.say" and not shutil.which("festival"):
        pytest.skip("needs Festival")
    monkeypatch.chdir(tmp_path)
    # An example imports all that it uses, so that it can be pasted.
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(resolve(name)) or "", {}, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example, out=report.append)
    assert outcome.attempted > 0, "it has no example"
    assert outcome.failed == 0, "".join(report)


@pytest.mark.parametrize("name", [name for name in NAMES if isinstance(resolve(name), property)])
def test_a_property_says_what_it_holds(name):
    assert resolve(name).__doc__
