"""`torchhmm tag` from file to file: speed, memory, two ranks, and kills. Needs Linux and 3 GB of temporary space."""

import filecmp
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from statistics import median

import corpora
from timing import IS_QUICK, print_heading, print_row, run_measured, run_parts, timed

import torchhmm

ROUNDS = 1 if IS_QUICK else 3
TAG = [sys.executable, "-m", "torchhmm", "tag"]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--local-addr=127.0.0.1", "--rdzv-backend=c10d"]
TORCHRUN += ["--rdzv-endpoint=127.0.0.1:0"]
_folder = tempfile.TemporaryDirectory()
FOLDER, OUTPUT = Path(_folder.name), Path(_folder.name) / "tagged"


def passes(data: Path, millions: int, grows: bool) -> Iterator[list[list[str]]]:
    """The million real tokens again and again. If the vocabulary `grows`, each pass respells 1% of them."""
    text, chance = corpora.real_text(data), random.Random(0)
    for _ in range(millions):
        sentences = [list(words) for words in text] if grows else text
        for words in chance.choices(sentences, k=10_000 if grows else 0):
            index = chance.randrange(len(words))
            words[index] = words[index][:1] + "".join(chance.choices("bcdfghklmnprstvaeiou", k=5)) + words[index][1:]
        yield sentences


def as_conllu(words: list[str]) -> str:
    """With every column filled, as wide as a treebank's."""
    rows = (f"{n}\t{word}\t{word}\t_\tNN\tNumber=Sing\t1\tnmod\t1:nmod\t_\n" for n, word in enumerate(words, 1))
    return f"# sent_id = s\n# text = {' '.join(words)}\n{''.join(rows)}\n"


def as_prose(words: list[str]) -> str:
    return re.sub(r" (?=[.,;:!?)%]|n't|'s)|(?<=[($]) ", "", " ".join(words)) + "\n"


WRITERS = {"pretokenized": lambda words: " ".join(words) + "\n", "conllu": as_conllu, "text": as_prose}


@cache
def saved(data: Path, format: str, millions: int, grows: bool) -> list[str]:
    """The arguments that tag such a file."""
    with open(path := FOLDER / f"{format}-{millions}-{grows}", "w", encoding="utf-8") as file:
        for sentences in passes(data, millions, grows):
            file.writelines(map(WRITERS[format], sentences))
    return [str(path), "--format", format, "-o", str(OUTPUT)]


def in_memory(data: Path, device: str, millions: int, grows: bool) -> float:
    """Tokens a second, from lists of strings to lists of tags."""
    tagger = torchhmm.load("en-upos").to(device)
    tagger.tag([["warm"]])
    return millions * 1e6 / sum(timed(partial(tagger.tag, text), device)[0] for text in passes(data, millions, grows))


def labelled(name: str, grows: bool) -> str:
    return f"`{name}`, growing vocabulary" if grows else f"`{name}`"


def speed(data: Path, device: str) -> None:
    print_heading("file to file", "tokens", "seconds", "tokens/s", "in memory", "share", "peak memory")
    for format, full_millions, grows in [
        ("pretokenized", 50, False),
        ("pretokenized", 50, True),
        ("text", 50, False),
        ("conllu", 20, False),
    ]:
        millions = full_millions // 10 if IS_QUICK else full_millions
        command = [*TAG, *saved(data, format, millions, grows), "--device", device]
        rounds = []
        for _ in range(ROUNDS):
            rounds.append((*run_measured(command), in_memory(data, device, millions, grows)))
        seconds, peak, rate = map(median, zip(*rounds, strict=True))
        share = median(millions * 1e6 / taken / memory_rate for taken, _, memory_rate in rounds)
        if format == "pretokenized":
            first = next(passes(data, 1, grows))
            with open(OUTPUT, encoding="utf-8") as lines:
                for words, tags, line in zip(first, torchhmm.load("en-upos").tag(first), lines, strict=False):
                    assert " " in "".join(words) or [item.rpartition("/")[2] for item in line[:-1].split(" ")] == tags
        figures = (
            f"{seconds:.1f}",
            f"{millions / seconds:.2f} M",
            f"{rate / 1e6:.2f} M",
            f"{share:.2f}",
            f"{peak / 1e6:.0f} MB",
        )
        print_row(labelled(format, grows), f"{millions} M", *figures)


def memory(data: Path, device: str) -> None:
    print_heading("peak memory", "5 M tokens", "50 M tokens", "growth")
    train = [sys.executable, "-m", "torchhmm", "train", "tagger", str(OUTPUT), "-o", str(FOLDER / "model")]
    for grows in (False, True):
        tagging, training = [], []
        for millions in (5, 50):
            command = [*TAG, *saved(data, "pretokenized", millions, grows), "--device", device]
            tagging.append(median(run_measured(command)[1] for _ in range(ROUNDS)))
            training += [] if grows else [run_measured(train)[1]]
        for name, peaks in {labelled("tag", grows): tagging, "`train tagger`": training}.items():
            if peaks:
                print_row(name, *(f"{peak / 1e6:.0f} MB" for peak in peaks), f"{peaks[1] / peaks[0] - 1:+.1%}")


def _watched(command: list[str]) -> tuple[float, float]:
    """The seconds in all, and from the first output to the finished file."""
    OUTPUT.unlink(missing_ok=True)
    partial_file, started, first, last = FOLDER / ".tagged.partial", time.perf_counter(), None, None
    with subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}) as process:
        while process.poll() is None:
            time.sleep(0.02)
            if OUTPUT.exists():
                last = last or time.perf_counter()
            elif first is None and partial_file.exists() and partial_file.stat().st_size:
                first = time.perf_counter()
    assert process.returncode == 0
    return time.perf_counter() - started, last - first


def ranks(data: Path, device: str) -> None:
    """One rank's reading and writing threads would use a second core, so it is also run confined to one."""
    lines, count = [" ".join(words) + "\n" for words in corpora.real_text(data) if len(words) <= 40], 4000
    (sentences := FOLDER / "sentences").write_text("".join(lines[:count]), "utf-8")
    jobs = {
        "`tag`, 50 M tokens": ["tag", *saved(data, "pretokenized", 50, False)],
        f"`parse`, {count:,} sentences": ["parse", str(sentences), "--pretokenized", "-o", str(OUTPUT)],
    }
    print_heading("one thread each", "one rank", "two ranks", "ratio", "without start-up", "and one core each")
    for name, job in jobs.items():
        one, two = ([*TORCHRUN, f"--nproc-per-node={n}", "-m", "torchhmm", *job, "--device", device] for n in (1, 2))
        rounds = []
        for _ in range(ROUNDS):
            alone = _watched(one)
            OUTPUT.rename(FOLDER / "expected")
            shared = _watched(two)
            assert filecmp.cmp(OUTPUT, FOLDER / "expected", shallow=False)
            confined = _watched(["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *one])
            rounds.append((alone[0], shared[0], alone[0] / shared[0], alone[1] / shared[1], confined[1] / shared[1]))
        alone, shared, *ratios = map(median, zip(*rounds, strict=True))
        print_row(name, f"{alone:.1f} s", f"{shared:.1f} s", *(f"{ratio:.2f}×" for ratio in ratios))


def kills(data: Path, device: str) -> None:
    command = [*TAG, *saved(data, "pretokenized", 3, True), "--confidence", "--device", device]
    seconds, _ = run_measured(command)
    OUTPUT.rename(FOLDER / "expected")
    chance, killed, midway, same = random.Random(0), 0, 0, 0
    while killed < 20:
        OUTPUT.unlink(missing_ok=True)
        with subprocess.Popen(command) as process:
            time.sleep(chance.uniform(0, seconds))
            process.kill()
        if OUTPUT.exists():
            assert filecmp.cmp(OUTPUT, FOLDER / "expected", shallow=False)
            continue
        killed += 1
        midway += any(path.stat().st_size for path in FOLDER.glob(".*.partial"))
        run_measured([*command, "--resume"])
        same += filecmp.cmp(OUTPUT, FOLDER / "expected", shallow=False)
    print_heading("`kill -9`", "after some output", "identical once resumed")
    print_row(killed, midway, same)


if __name__ == "__main__":
    run_parts(__doc__, speed, memory, ranks, kills, quick=[speed])
