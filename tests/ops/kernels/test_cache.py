"""A kernel's machine code is kept between runs, and made again when anything that went into it changes."""

import os
import subprocess
import sys

import pytest

pytest.importorskip("numba")

SOURCES = {
    "__init__.py": "",
    "constants.py": "OFFSET = 100\n",
    "helpers.py": """
from torchhmm.ops.kernels.cpu import inline
from sample.constants import OFFSET

@inline
def shifted(value):
    return value + OFFSET
""",
    "kernels.py": """
from torchhmm.ops.kernels.cpu import kernel
from sample import (
    helpers,
)

@kernel
def doubled(value):
    return 2 * helpers.shifted(value)
""",
}
PROGRAM = "from sample.kernels import doubled; print(doubled(1), sum(doubled.stats.cache_hits.values()))"


def write_package(folder):
    package = folder / "sample"
    package.mkdir()
    for name, source in SOURCES.items():
        (package / name).write_text(source)
    return package


@pytest.mark.slow
def test_editing_a_helper_or_a_constant_refreshes_the_kernel(tmp_path):
    package = write_package(tmp_path)

    def answer_and_cache_hits():
        # Python's own cache would miss an edit that keeps a file's size and second.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        finished = subprocess.run(
            [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        return finished.stdout.strip()

    assert answer_and_cache_hits() == "202 0"
    assert answer_and_cache_hits() == "202 1"
    (package / "helpers.py").write_text(SOURCES["helpers.py"].replace("+", "-"))
    assert answer_and_cache_hits() == "-198 0"
    (package / "constants.py").write_text("OFFSET = 200\n")
    assert answer_and_cache_hits() == "-398 0"


RACER = """
import sys, time, numpy
from pathlib import Path
from sample.kernels import doubled
Path(sys.argv[1]).touch()
while len(list(Path().glob("*int*"))) < 4:
    time.sleep(0.001)
print(*(doubled(numpy.ones(2, dtype)).sum() for dtype in sys.argv[1:]))
"""


@pytest.mark.slow
def test_processes_that_start_together_share_one_cache(tmp_path):
    write_package(tmp_path)
    dtypes = ["int8", "int16", "int32", "int64"]

    def start(*arguments):
        return subprocess.Popen([sys.executable, "-c", RACER, *arguments], cwd=tmp_path, stdout=subprocess.PIPE)

    racers = [start(dtype) for dtype in dtypes]
    assert [racer.communicate()[0].split() for racer in racers] == [[b"404"]] * 4
    assert len(list(tmp_path.glob("**/*.nbc"))) == 4
    assert start(*dtypes).communicate()[0].split() == [b"404"] * 4


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_is_told_of_compiling_only_when_it_happens(tmp_path):
    write_package(tmp_path)

    def message():
        ours, theirs = os.openpty()
        subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, stderr=theirs, check=True)
        os.write(theirs, b".")
        text = os.read(ours, 1000)
        os.close(ours)
        os.close(theirs)
        return text

    assert b"compiling" in message()
    assert message() == b"."
