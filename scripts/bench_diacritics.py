"""Accuracy, speed and memory of the diacritizer, trained as the manual shows."""

import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

from homographs import homograph_errors
from timing import IS_QUICK, print_heading, print_row, run_measured, run_parts, timed

import torchhmm
from torchhmm.diacritics.files import marked_text, read_marked


def _lines(path: Path) -> list[str]:
    return list(map(marked_text, read_marked(path)))


def _train(device: str, *arguments: object) -> tuple[torchhmm.Diacritizer, list[str]]:
    """In a process of its own, so that its peak memory is known."""
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "model"
        command = [sys.executable, "-m", "torchhmm", "train", "diacritizer", *arguments]
        seconds, peak = run_measured([*command, "-o", model, "--device", device])
        costs = [f"{seconds:.0f} s", f"{peak / 1e9:.1f} GB"]
        return torchhmm.load(model).to(device), [*costs, f"{model.stat().st_size / 1e6:.0f} MB"]


def _speeds(model: torchhmm.Diacritizer, gold: list[str], device: str) -> list[str]:
    bare, words = model.strip(gold), model.evaluate(gold).words
    if model.restore(bare) != model.restore(bare, backend="torch"):
        print("the backends disagree", file=sys.stderr)
    passes = {
        backend: [timed(partial(model.restore, bare, backend=backend), device)[0] for _ in range(5)]
        for backend in ("auto", "torch")
    }
    return [f"{words / statistics.median(seconds):,.0f}" for seconds in passes.values()]


_COSTS = ("words/s", "torch path", "training", "peak memory", "file")


def urdu(data: Path, device: str) -> None:
    folder = data / "urdu"
    text, unseen = _lines(folder / "running-text.txt.gz"), _lines(folder / "lexicon-dev.tsv")
    train, test = text[: len(text) * 9 // 10], text[len(text) * 9 // 10 :]
    affixes = ["--prefixes", folder / "prefixes.txt", "--suffixes", folder / "suffixes.txt"]
    print_heading("Urdu, trained on", "unseen words, letters right", *_COSTS)
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as file:
        print(*train, sep="\n", file=file, flush=True)
        sources = {"lexicon": [], "lexicon, affixes and text": [file.name, *affixes]}
        if IS_QUICK:
            del sources["lexicon"]
        for name, more in sources.items():
            model, costs = _train(device, folder / "lexicon-train.tsv", *more)
            print_row(name, f"{model.evaluate(unseen).letter_accuracy:.2f}", *_speeds(model, test, device), *costs)
    print_heading("homographs", "tokens", "errors of the commonest form", "errors", "ratio")
    restored = model.restore(model.strip(test))
    for name, count_bare in {"bare counts as a form": True, "marked forms only": False}.items():
        tokens, commonest, errors = homograph_errors(train, test, restored, count_bare)
        print_row(name, f"{tokens:,}", f"{commonest:,}", f"{errors:,}", f"{errors / commonest:.2f}")


def arabic(data: Path, device: str) -> None:
    folder = data / "arabic"
    gold = _lines(folder / "fadel-dev.txt")
    print_heading("Arabic, trained on", "DER", "WER", "DER, no endings", "WER, no endings", *_COSTS)
    for name, more in {"fadel-train": [], "and Tashkeela": [folder / "tashkeela.txt.gz"]}.items():
        model, costs = _train(device, folder / "fadel-train.txt", *more)
        scores = model.evaluate(gold)
        rates = (scores.der, scores.wer, scores.der_without_endings, scores.wer_without_endings)
        print_row(name, *(f"{rate:.2f}" for rate in rates), *_speeds(model, gold, device), *costs)


if __name__ == "__main__":
    run_parts(__doc__, urdu, arabic, quick=[urdu])
