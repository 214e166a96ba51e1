"""Training and tagging beside CRFsuite, and chunking. Needs the `bench` extra."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import corpora
from bench_tagging import agreement, rate, tags_of
from timing import IS_QUICK, print_heading, print_row, run_parts, timed

import torchhmm
from torchhmm.text.spelling import word_shape

ROUNDS = 1 if IS_QUICK else 5
# CRFsuite's default trainer, and the quickest of its others that is about as accurate.
TRAINERS = {"lbfgs": {"c1": 0.1, "c2": 0.1, "max_iterations": 100}, "pa": {"max_iterations": 10}}
SEEDS = 1 if IS_QUICK else 3


def peer_features(words: list[str]) -> list[list[str]]:
    """Affixes, shape, and two words on each side."""
    padded = ["<s>", "<s>", *(word.lower() for word in words), "</s>", "</s>"]
    return [
        [
            "bias",
            f"shape={word_shape(word)}",
            *(f"word{offset}={padded[index + 2 + offset]}" for offset in range(-2, 3)),
            *(f"suffix={padded[index + 2][-size:]}" for size in range(1, min(len(word), 4) + 1)),
            *(f"prefix={padded[index + 2][:size]}" for size in range(1, min(len(word), 3) + 1)),
        ]
        for index, word in enumerate(words)
    ]


def train_peer(train, algorithm: str, path: str):
    """Seconds, which leave out the making of features; and the tagger."""
    import pycrfsuite

    trainer = pycrfsuite.Trainer(algorithm, TRAINERS[algorithm], verbose=False)
    for words, tags in zip(corpora.words_of(train), tags_of(train), strict=True):
        trainer.append(peer_features(words), tags)
    seconds, _ = timed(partial(trainer.train, path))
    peer = pycrfsuite.Tagger()
    peer.open(path)
    return seconds, peer


def peer_tags(peer, sentences):
    return [peer.tag(peer_features(words)) for words in sentences]


def tagging_speeds(peer, tagger, text, device: str) -> list[str]:
    import pycrfsuite

    rounds = []
    for _ in range(ROUNDS):
        ready = [pycrfsuite.ItemSequence(peer_features(words)) for words in text]
        theirs, peer_answers = timed(partial(peer_tags, peer, text))
        bare, _ = timed(lambda ready=ready: [peer.tag(items) for items in ready])
        del ready
        first, answers = timed(partial(tagger.to(device).tag, text), device)
        rounds.append((theirs, bare, first, timed(partial(tagger.tag, text), device)[0]))
    agree = agreement(answers, peer_answers)
    assert agree > 93, f"CRFsuite agrees on only {agree:.1f}% of tags"
    rates = [rate(text, median(seconds)) for seconds in zip(*rounds, strict=True)]
    ratios = [
        " / ".join(f"{median(lap[slow] / lap[fast] for lap in rounds):.1f}×" for slow in (0, 1)) for fast in (2, 3)
    ]
    return [*rates[:3], ratios[0], rates[3], ratios[1], f"{agree:.1f}%"]


def crfsuite(data: Path, device: str) -> None:
    splits = {
        "Penn sample": corpora.penn(data),
        "EWT UPOS": corpora.ewt(data, "upos"),
        "EWT XPOS": corpora.ewt(data, "xpos"),
    }
    if IS_QUICK:
        train, test = splits["Penn sample"]
        splits = {"Penn sample": (train[:1000], test)}
    text = corpora.real_text(data)[:12_000]
    speeds = {}
    for kind in ("hmm", "crf"):
        torchhmm.Tagger.fit(splits["Penn sample"][0][:20], kind=kind, device=device).tag(text[:20])
    print_heading("accuracy, training time", "CRFsuite L-BFGS", "CRFsuite PA", "`crf`", "ratios", "`hmm`", "ratios")
    for name, (train, test) in splits.items():
        with tempfile.TemporaryDirectory() as folder:
            peers = [train_peer(train, algorithm, f"{folder}/{algorithm}") for algorithm in TRAINERS]
            words, gold = corpora.words_of(test), tags_of(test)
            cells = [f"{agreement(peer_tags(peer, words), gold):.2f}, {seconds:.1f} s" for seconds, peer in peers]
            for kind in ("crf", "hmm"):
                fits = [
                    timed(partial(torchhmm.Tagger.fit, train, kind=kind, seed=seed, device=device))
                    for seed in range(SEEDS)
                ]
                seconds = median(taken for taken, _ in fits)
                scores = [tagger.evaluate(test).accuracy for _, tagger in fits]
                spread = f" ({min(scores):.2f} to {max(scores):.2f})" if kind == "crf" else ""
                cells += [
                    f"{scores[0]:.2f}{spread}, {seconds:.1f} s",
                    " / ".join(f"{peer_seconds / seconds:.1f}×" for peer_seconds, _ in peers),
                ]
                if kind == "crf":
                    speeds[name] = tagging_speeds(peers[0][1], fits[0][1], text, device)
        print_row(name, *cells)
    print(f"\n{sum(map(len, text)):,} tokens")
    print_heading("tokens/s", "CRFsuite", "features given", "`crf`, first pass", "ratios", "`crf`", "ratios", "agree")
    for name, cells in speeds.items():
        print_row(name, *cells)


def chunking(data: Path, device: str) -> None:
    train, test = corpora.conll2000(data)
    pos_taggers = [
        None,
        torchhmm.Tagger.fit([[row[:2] for row in sentence] for sentence in train]),
        torchhmm.load("en-xpos"),
    ]
    print_heading("F1", "the corpus's POS tags", "an HMM trained on those", "`en-xpos`", "trained on words alone")
    for kind in ("hmm", "crf"):
        tagger = torchhmm.Tagger.fit(train, kind=kind, device=device)
        scores = [tagger.evaluate(test, pos_tagger=pos_tagger).f1 for pos_tagger in pos_taggers]
        bare_train, bare_test = ([[row[::2] for row in sentence] for sentence in part] for part in (train, test))
        scores.append(torchhmm.Tagger.fit(bare_train, kind=kind, device=device).evaluate(bare_test).f1)
        print_row(f"`{kind}`", *(f"{score:.2f}" for score in scores))


if __name__ == "__main__":
    run_parts(__doc__, crfsuite, chunking, quick=[crfsuite])
