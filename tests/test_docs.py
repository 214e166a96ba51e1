"""Runs the examples in the README and the manual, each page in a folder of its own."""

import doctest
import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import voices
from torchhmm import cli

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
EXAMPLE = re.compile(r"^```(console|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A block that follows a comment with a file's name is that file.
FILE = re.compile(r"^<!-- (\S+) -->\n```\w*\n(.*?)^```", re.MULTILINE | re.DOTALL)
# What a page needs beyond the package.
MODULES = {
    "transformers.md": ["transformers"],
    "speech.md": ["pyworld"],
    "labels.md": ["pyworld"],
    "hmmlearn.md": ["matplotlib"],
    "tutorial.md": ["matplotlib"],
    "export.md": ["onnxscript", "onnxruntime"],
    "workers.md": ["datasets", "pyspark"],
}
PROGRAMS = {"workers.md": ["java"], "speech.md": ["festival"]}


# Starting Python and torch for each of some fifty commands would take minutes, so the shell hands them back.
HAND_BACK = """
torchhmm() {{
    local call=$(mktemp -d -p {folder}) status
    printf '%s\\0' "$@" > $call/arguments; cat > $call/input
    echo $call >&{calls}; read status <&{statuses}
    cat $call/output; cat $call/messages >&2; return $status
}}
"""


@pytest.fixture
def run_in_shell(tmp_path_factory, monkeypatch, capsys):
    def answer(call):
        with open(call / "input") as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            capsys.readouterr()
            status = cli.run((call / "arguments").read_text("utf-8").split("\0")[:-1])
        for name, text in zip(("output", "messages"), capsys.readouterr(), strict=True):
            (call / name).write_text(text, "utf-8")
        return status

    def run(command):
        (calls, their_calls), (their_statuses, statuses) = os.pipe(), os.pipe()
        folder, theirs = tmp_path_factory.mktemp("calls"), (their_calls, their_statuses)
        script = HAND_BACK.format(folder=shlex.quote(str(folder)), calls=their_calls, statuses=their_statuses) + command
        with (
            open(folder / "printed", "w") as printed,
            subprocess.Popen(
                ["bash", "-c", script], stdin=subprocess.DEVNULL, stdout=printed, pass_fds=theirs
            ) as shell,
            open(calls) as asked,
            open(statuses, "w") as answered,
        ):
            for descriptor in theirs:
                os.close(descriptor)
            for call in asked:
                print(answer(Path(call.strip())), file=answered, flush=True)
        assert shell.returncode == 0, command
        return (folder / "printed").read_text("utf-8")

    return run


def write_treebank(path, nouns):
    """A small stand-in for the corpus that the tutorial's reader downloads."""
    lines = []
    for noun, verb in itertools.product(nouns, ["runs", "sleeps", "waits", "eats"]):
        sentence = [("The", "DET"), (noun, "NOUN"), (verb, "VERB"), (".", "PUNCT")]
        for number, (word, tag) in enumerate(sentence, 1):
            lines.append("\t".join([str(number), word, "_", tag, *"______"]))
        lines.append("")
    Path(path).write_text("\n".join(lines) + "\n", "utf-8")


def matches(printed, expected):
    """Spacing does not count, and `...` stands for any text."""
    printed, expected = " ".join(printed.split()), " ".join(expected.split())
    return doctest.OutputChecker().check_output(expected, printed, doctest.ELLIPSIS)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch, run_in_shell):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for module in MODULES.get(page.name, ()):
        pytest.importorskip(module, reason=f"needs {module}")
    for program in PROGRAMS.get(page.name, ()):
        if not shutil.which(program):
            pytest.skip(f"needs {program}")
    if page.name in ("speech.md", "labels.md"):
        voices.record(tmp_path / "corpus", 6)
    if page.name == "tutorial.md":
        write_treebank("train.conllu", ["dog", "cat", "horse", "child", "bird"])
        write_treebank("test.conllu", ["dog", "fox"])
    for name, content in FILE.findall(page.read_text("utf-8")):
        Path(name).write_text(content, "utf-8")
    names = {}
    for language, block in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "console":
            for command, expected in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.MULTILINE):
                printed = run_in_shell(command)
                assert matches(printed, expected), f"{command}\n{printed}"
        else:
            example = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
            assert doctest.DocTestRunner().run(example, clear_globs=False).failed == 0
            names = example.globs


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"#]+)', page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    # The site's home page and its copy of the changelog add nothing for a reader of the repository.
    pages = {page.name for page in (ROOT / "docs").glob("*.md")} - {"index.md", "changelog.md"}
    assert [name for name in sorted(pages) if f"(docs/{name})" not in readme] == []
