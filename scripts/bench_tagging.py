"""The HMM tagger's accuracy, and its speed beside rustling and NLTK's TnT. Needs the `bench` extra."""

import copy
import random
import subprocess
import sys
import tempfile
from functools import partial
from itertools import chain, product
from pathlib import Path
from statistics import median

import corpora
from timing import IS_QUICK, print_heading, print_row, run_measured, run_parts, timed

import torchhmm
from torchhmm.tagging.options import PRESETS, SMOOTHINGS

ROUNDS = 1 if IS_QUICK else 7


def agreement(first, second) -> float:
    pairs = list(zip(chain.from_iterable(first), chain.from_iterable(second), strict=True))
    return 100 * sum(left == right for left, right in pairs) / len(pairs)


def tags_of(sentences):
    return [[tag for _, tag in sentence] for sentence in sentences]


def rate(sentences, seconds: float) -> str:
    return f"{sum(map(len, sentences)) / seconds / 1e6:.3g} M"


def accuracy(data: Path, device: str) -> None:
    splits = [corpora.penn(data), corpora.ewt(data, "upos"), corpora.ewt(data, "xpos")]
    settings = [
        *({"preset": preset} for preset in PRESETS),
        {"order": 1},
        {"word_states": 0},
        {"word_states": 0, "case_states": False},
        {"unknown": "classes"},
        *({"smoothing": smoothing} for smoothing in SMOOTHINGS[1:]),
    ]
    print_heading("accuracy (on unknown words)", "Penn sample", "EWT dev UPOS", "EWT dev XPOS")

    def report(changes, taggers, **decoding):
        scores = [tagger.evaluate(test, **decoding) for tagger, (_, test) in zip(taggers, splits, strict=True)]
        name = ", ".join(f"{key}={value!r}" for key, value in changes.items())
        print_row(f"`{name}`", *(f"{score.accuracy:.2f} ({score.unknown_accuracy:.1f})" for score in scores))

    for options in settings:
        report(options, [torchhmm.Tagger.fit(train, **options).to(device) for train, _ in splits])
    taggers = [torchhmm.Tagger.fit(train).to(device) for train, _ in splits]
    for decoding in ({"prune": False}, {"beam": 2}, {"beam": 1}):
        report(decoding, taggers, **decoding)
    print(f"\nToken F1 on EWT dev's text lines: {corpora.token_f1(corpora.ewt_path(data, 'dev')):.2f}")


def unlabelled(data: Path, device: str) -> None:
    train, dev = corpora.ewt(data, "upos")
    random.Random(0).shuffle(train)
    print_heading("labelled sentences", "preset", "accuracy", "after `adapt` on the rest")
    for size, preset in product((200, 2000), ("default", "bigram-classes")):
        tagger = torchhmm.Tagger.fit(train[:size], preset=preset).to(device)
        adapted = tagger.adapt(corpora.words_of(train[size:]))
        print_row(size, f"`{preset}`", *(f"{model.evaluate(dev).accuracy:.2f}" for model in (tagger, adapted)))


def speed(data: Path, device: str) -> None:
    from rustling.hmm import HiddenMarkovModel

    text = corpora.real_text(data)
    print(f"\n{sum(map(len, text)):,} tokens, {len(set(chain.from_iterable(text))):,} distinct")
    print_heading(
        "tokens/s",
        "rustling",
        "default",
        "ratio",
        "first pass",
        "ratio",
        "with confidences",
        "same model",
        "ratio",
        "agree",
    )
    for name, (train, _) in (("Penn tags", corpora.penn(data)), ("17 tags", corpora.ewt(data, "upos"))):
        tagger = torchhmm.Tagger.fit(train).to(device)
        twin = torchhmm.Tagger.fit(train, preset="bigram-add-alpha").to(device)
        peer = HiddenMarkovModel(n_states=len(tagger.tags), gamma=0.1)
        peer.fit(corpora.words_of(train), tags_of(train))
        assert tagger.tag(text) == tagger.tag(text, backend="torch"), "the backends disagree"
        # rustling answers with indices into the sorted tags. It is not charged for turning them into strings.
        names = sorted(tagger.tags)
        # The two treat unknown words differently, so they are compared on the sentences that have none.
        familiar = [words for words in text if all(map(twin.knows, words))]
        agree = agreement(twin.tag(familiar), ([names[state] for state in row] for row in peer.predict(familiar)))
        assert agree > 98, f"rustling and the same model agree on only {agree:.1f}% of tags"
        tagger.tag_with_confidence(text[:10])
        rounds = []
        for _ in range(ROUNDS):
            cold = copy.copy(tagger).to(device)
            runs = (peer.predict, tagger.tag, cold.tag, tagger.tag_with_confidence, twin.tag)
            rounds.append([timed(partial(run, text), device)[0] for run in runs])
        rates = [rate(text, median(seconds)) for seconds in zip(*rounds, strict=True)]
        ratios = [f"{median(seconds[0] / seconds[column] for seconds in rounds):.1f}×" for column in range(5)]
        print_row(name, *rates[:2], ratios[1], rates[2], ratios[2], *rates[3:], ratios[4], f"{agree:.1f}%")


def torch_path(data: Path, device: str) -> None:
    from nltk.tag.tnt import TnT

    text = corpora.real_text(data)
    print_heading("tokens/s", "NLTK TnT", "torch path", "ratio", "first pass", "agree")
    for name, (train, _) in (("Penn tags", corpora.penn(data)), ("17 tags", corpora.ewt(data, "upos"))):
        tagger = torchhmm.Tagger.fit(train).to(device)
        peer = TnT(C=True)
        peer.train(train)
        first, _ = timed(partial(tagger.tag, text, backend="torch"), device)
        # TnT is slow, so the rounds share out the text.
        rounds, ours, theirs = [], [], []
        for share in (text[start::ROUNDS] for start in range(ROUNDS)):
            peer_seconds, tagged = timed(partial(peer.tagdata, share))
            seconds, tags = timed(partial(tagger.tag, share, backend="torch"), device)
            rounds.append((peer_seconds, seconds))
            ours += tags
            theirs += tags_of(tagged)
        agree = agreement(ours, theirs)
        assert agree > 90, f"TnT agrees on only {agree:.1f}% of tags"
        rates = [rate(text, sum(seconds)) for seconds in zip(*rounds, strict=True)]
        print_row(
            name, *rates, f"{median(slow / fast for slow, fast in rounds):.0f}×", rate(text, first), f"{agree:.1f}%"
        )


def shell(data: Path, device: str) -> None:
    def seconds(*arguments: str) -> float:
        command = [sys.executable, *arguments]
        return timed(
            partial(subprocess.run, command, input=b"They can't book that flight.\n", capture_output=True, check=True)
        )[0]

    tag = ("-m", "torchhmm", "tag", "--device", device)
    commands = {
        "tag": tag,
        "tag -m en-xpos": (*tag, "-m", "en-xpos"),
        "tag --backend fused": (*tag[:3], "--backend", "fused"),
    }
    print_heading("one sentence from the shell", "seconds", "`import torch`", "more")
    for name, command in commands.items():
        seconds(*command)
        rounds = [(seconds(*command), seconds("-c", "import torch")) for _ in range(ROUNDS)]
        whole, bare = (median(column) for column in zip(*rounds, strict=True))
        print_row(f"`{name}`", f"{whole:.2f}", f"{bare:.2f}", f"{median(taken - base for taken, base in rounds):.2f}")


def write_with_rich_tags(treebank: Path, path: Path) -> None:
    """Copies a CoNLL-U file, with each word's XPOS, features and relation joined into its XPOS."""
    lines = []
    for line in treebank.read_text("utf-8").split("\n"):
        cells = line.split("\t")
        if cells[0].isdigit():
            _, _, _, _, xpos, features, _, relation, _, _ = cells
            cells[4] = f"{xpos}|{features}|{relation}"
        lines.append("\t".join(cells))
    path.write_text("\n".join(lines), "utf-8")


def memory(data: Path, device: str) -> None:
    """Whole processes, with as many tags as a language with rich morphology has."""
    treebanks = {"Urdu UDTB dev": data / "urdu" / "ur_udtb-ud-dev.conllu", "EWT dev": corpora.ewt_path(data, "dev")}
    program = [sys.executable, "-m", "torchhmm"]
    print_heading("peak memory", "words", "tags", "`train tagger`", "`tag`")
    with tempfile.TemporaryDirectory() as folder:
        corpus, model, output = (Path(folder, name) for name in ("rich.conllu", "model", "tagged.conllu"))
        for name, treebank in treebanks.items():
            write_with_rich_tags(treebank, corpus)
            _, training = run_measured([*program, "train", "tagger", corpus, "--column", "xpos", "-o", model])
            _, tagging = run_measured([*program, "tag", corpus, "-m", model, "-o", output, "--device", device])
            word_count = sum(map(len, torchhmm.read_tagged(corpus)))
            tag_count = len(torchhmm.load(model).tags)
            print_row(name, f"{word_count:,}", tag_count, f"{training / 1e6:.0f} MB", f"{tagging / 1e6:.0f} MB")


if __name__ == "__main__":
    run_parts(__doc__, accuracy, unlabelled, speed, torch_path, shell, memory, quick=[speed])
