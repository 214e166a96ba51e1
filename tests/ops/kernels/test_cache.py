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


@pytest.mark.slow
def test_editing_a_helper_or_a_constant_refreshes_the_kernel(tmp_path):
    package = tmp_path / "sample"
    package.mkdir()
    for name, source in SOURCES.items():
        (package / name).write_text(source)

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
