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
        return torchhmm.load(model).to(device), [*costs, f"{model.stat().st_size / 1e6:.1f} MB"]


def _speeds(model: torchhmm.Diacritizer, gold: list[str], device: str) -> list[str]:
    bare, words = model.strip(gold), model.evaluate(gold).words
    if model.restore(bare) != model.restore(bare, backend="torch"):
        print("the backends disagree", file=sys.stderr)
    passes = {
        backend: [timed(partial(model.restore, bare, backend=backend), device)[0] for _ in range(5)]
        for backend in ("auto", "torch")
    }
    return [f"{words / statistics.median(seconds):,.0f}" for seconds in passes.values()]


# The text marks these to flag a rarer meaning. Both meanings sound alike, so the mark is right for either.
_MARKED_FOR_MEANING = ("اور", "پر")
_COSTS = ("words/s", "torch path", "training", "peak memory", "file")


def _common_words_right(model: torchhmm.Diacritizer, folder: Path) -> float:
    """In percent, over their tokens in the treebank's news text. Jazm is left out."""
    rows = (line.split("\t") for line in (folder / "common-words.tsv").read_text("utf-8").splitlines())
    accepted = {word: spellings.split() for word, spellings in rows}
    treebank = (folder / "ur_udtb-ud-dev.conllu").read_text("utf-8").splitlines()
    news = [line.removeprefix("# text = ") for line in treebank if line.startswith("# text = ")]
    words = [decision.word for line in model.explain(model.strip(news)) for decision in line]
    pairs = [(plain, word) for plain, word in zip(model.strip(words), words, strict=True) if plain in accepted]
    return 100 * statistics.mean(word.replace("\u0652", "") in accepted[plain] for plain, word in pairs)


def urdu(data: Path, device: str) -> None:
    folder = data / "urdu"
    text, unseen = _lines(folder / "running-text.txt.gz"), _lines(folder / "lexicon-dev.tsv")
    train, test = text[: len(text) * 9 // 10], text[len(text) * 9 // 10 :]
    listed_bare = _lines(folder / "lexicon-bare.txt")
    unseen_bare = listed_bare[::20]

    def report(name: str, model: torchhmm.Diacritizer, costs: list[str]) -> None:
        decisions = [words[0] for words in model.explain(unseen_bare) if len(words) == 1]
        guessed = [decision.word for decision in decisions if decision.source in ("stemmer", "letters")]
        left_bare = 100 * statistics.mean(
            word == plain for word, plain in zip(guessed, model.strip(guessed), strict=True)
        )
        scores = (_common_words_right(model, folder), model.evaluate(unseen).letter_accuracy, left_bare)
        print_row(name, *(f"{score:.2f}" for score in scores), *_speeds(model, test, device), *costs)

    print_heading("Urdu", "common words right", "unseen words, letters right", "unseen bare words left bare", *_COSTS)
    report("`ur`", torchhmm.load("ur").to(device), ["", "", ""])
    if not IS_QUICK:
        report("lexicon alone", *_train(device, folder / "lexicon-train.tsv"))
    with tempfile.TemporaryDirectory() as scratch:
        text_file, bare_file, tagger_file = (Path(scratch) / name for name in ("text.txt", "bare.txt", "tagger"))
        text_file.write_text("\n".join(train), "utf-8")
        bare_file.write_text("\n".join(sorted(set(listed_bare) - set(unseen_bare))), "utf-8")
        torchhmm.Tagger.fit(torchhmm.read_tagged(folder / "ur_udtb-ud-dev.conllu")).save(tagger_file)
        lexicons = [folder / name for name in ("lexicon-train.tsv", "wiktionary-pos.tsv", "wikipron.tsv")]
        options = [
            "--tagger",
            tagger_file,
            "--prefixes",
            folder / "prefixes.txt",
            "--suffixes",
            folder / "suffixes.txt",
        ]
        model, costs = _train(device, text_file, bare_file, *lexicons, *options)
    report("the manual's recipe", model, costs)
    print_heading("homographs", "tokens", "errors of the commonest form", "errors", "ratio")
    restored = model.restore(model.strip(test))
    rows = [
        ("bare counts as a form", True, ()),
        ("the same, less two words", True, _MARKED_FOR_MEANING),
        ("marked forms only", False, ()),
    ]
    for name, count_bare, left_out in rows:
        tokens, commonest, errors = homograph_errors(train, test, restored, count_bare, left_out)
        print_row(name, f"{tokens:,}", f"{commonest:,}", f"{errors:,}", f"{errors / commonest:.2f}")


def arabic(data: Path, device: str) -> None:
    folder = data / "arabic"
    gold = _lines(folder / "fadel-dev.txt")
    news = _lines(folder / "wikinews-dev.txt")
    news_headings = ("news DER", "news WER", "news DER, less إ")
    print_heading("Arabic, trained on", "DER", "WER", "DER, no endings", "WER, no endings", *news_headings, *_COSTS)
    for name, more in {"fadel-train": [], "and Tashkeela": [folder / "tashkeela.txt.gz"]}.items():
        model, costs = _train(device, folder / "fadel-train.txt", *more)
        scores = model.evaluate(gold)
        news_scores = model.evaluate(news)
        rates = [scores.der, scores.wer, scores.der_without_endings, scores.wer_without_endings]
        rates += [news_scores.der, news_scores.wer, model.evaluate(news, ignore_redundant=True).der]
        print_row(name, *(f"{rate:.2f}" for rate in rates), *_speeds(model, gold, device), *costs)


if __name__ == "__main__":
    run_parts(__doc__, urdu, arabic, quick=[urdu])
