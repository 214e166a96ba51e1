import errno
import os
from pathlib import Path

import pytest

from torchhmm.streaming import driver, journal

COMMAND = "tag -m model in -o out --output-format conllu"
HIDDEN = [".out.journal", ".out.partial"]


@pytest.fixture
def broken(shell, block_bytes, monkeypatch):
    """Breaks a run off at its sixth block, over an earlier output. Gives what an unbroken run writes."""
    block_bytes(50)
    Path("in").write_text(Path("train.txt").read_text() * 3)
    expected = shell(COMMAND.replace("-o out", ""))[1]
    Path("out").write_text("earlier")
    write = journal.write_all
    written = []

    def fills_up(stream, data):
        written.append(data)
        write(stream, data[: 7 if len(written) == 12 else None])
        if len(written) == 12:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(journal, "write_all", fills_up)
        assert shell(COMMAND) == (1, "", "torchhmm: out: No space left on device; --resume goes on from here\n")
    assert Path("out").read_text() == "earlier"
    return expected


def hidden():
    return sorted(name for name in os.listdir() if name.startswith("."))


@pytest.fixture
def answered(monkeypatch):
    lines = []
    answer = driver.answer_block
    monkeypatch.setattr(driver, "answer_block", lambda *given: lines.append(given[1].line) or answer(*given))
    return lines


def test_a_resumed_run_skips_what_is_done(shell, broken, answered):
    assert shell(f"{COMMAND} --resume") == (0, "", "")
    assert (Path("out").read_text(), hidden()) == (broken, [])
    assert answered[0] > 5


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-30], lambda data: data[:500] + b"\0" * 9 + data[509:]]
)
def test_what_never_reached_the_disk_is_done_again(shell, broken, name, damage):
    Path(name).write_bytes(damage(Path(name).read_bytes()))
    assert shell(f"{COMMAND} --resume")[0] == 0
    assert Path("out").read_text() == broken


def edit_in_secret():
    before = os.stat("in")
    Path("in").write_text(Path("in").read_text().replace("dog", "cat", 1))
    os.utime("in", ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "flags", "cause"),
    [
        (lambda shell: Path("in").write_text("a/X\n" * 999), "", "the input"),
        (lambda shell: edit_in_secret(), "", "the input"),
        (lambda shell: shell("train tagger train.txt --order 1 -o model"), "", "the model"),
        (lambda shell: None, "--confidence", "--confidence"),
    ],
)
def test_a_changed_run_is_not_resumed(shell, broken, change, flags, cause):
    before = [Path(name).read_bytes() for name in HIDDEN]
    change(shell)
    status, _, message = shell(f"{COMMAND} --resume {flags}")
    assert (status, f"cannot resume, since {cause} changed" in message) == (1, True)
    assert ([Path(name).read_bytes() for name in HIDDEN], Path("out").read_text()) == (before, "earlier")
    assert (shell(f"{COMMAND} {flags}")[0], hidden()) == (0, [])


def test_a_run_stopped_by_a_bad_record_goes_on_past_it(shell, block_bytes, answered):
    block_bytes(50)
    Path("in").write_text(Path("train.txt").read_text() + "untagged\nthe/X\n")
    assert shell("tag -m model in -o out")[0] == 1
    answered.clear()
    assert shell("tag -m model in -o out --resume --keep-going")[0] == 0
    assert answered[0] > 5
    assert Path("out").read_text() == shell("tag -m model in --keep-going")[1]


def test_ctrl_c_says_how_to_go_on(shell, broken, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(driver, "answer_block", interrupt)
    assert shell(f"{COMMAND} --resume") == (130, "", "torchhmm: interrupted; --resume goes on from here\n")


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
def test_two_runs_do_not_write_one_output(shell):
    first = journal.Journal("out", {}, resume=False)
    assert "another run is writing" in shell("tag -m model train.txt -o out")[2]
    assert hidden() == HIDDEN
    first.abandon()
