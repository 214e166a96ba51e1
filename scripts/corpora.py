"""The corpora that the scripts and tests use, and their splits."""

import argparse
import os
from pathlib import Path

import torchhmm

PENN_TRAINING_TREES = 3522


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    folder = os.environ.get("TORCHHMM_DATA")
    parser.add_argument(
        "--data", type=Path, default=folder, required=not folder, help="corpus folder (default: $TORCHHMM_DATA)"
    )
    return parser


def ewt_path(data: Path, split: str) -> Path:
    return data / "ewt" / f"en_ewt-ud-{split}.conllu"


def ewt(data: Path, column: str):
    """Train and dev."""
    return tuple(torchhmm.read_tagged(ewt_path(data, split), column=column) for split in ("train", "dev"))


def penn(data: Path):
    """Train and test."""
    sentences = torchhmm.read_tagged(data / "ptb-sample")
    return sentences[:PENN_TRAINING_TREES], sentences[PENN_TRAINING_TREES:]


def penn_trees(data: Path):
    """Train and test."""
    trees = torchhmm.read_trees(data / "ptb-sample")
    return trees[:PENN_TRAINING_TREES], trees[PENN_TRAINING_TREES:]


def atis(data: Path):
    """The grammar, its test sentences and their published numbers of parses."""
    lines = (data / "grammars" / "atis_sentences.txt").read_text("latin-1").splitlines()
    rows = [line.split(" : ", 1) for line in lines if line.strip() and not line.startswith("#")]
    grammar = torchhmm.Grammar.from_file(data / "grammars" / "atis.cfg")
    return grammar, [words.split() for _, words in rows], [int(count) for count, _ in rows]


def conll2000(data: Path):
    """Train and test, as (word, POS, chunk tag)."""
    return tuple(
        torchhmm.read_tagged(data / "conll2000" / f"{name}.txt", input_columns=[2]) for name in ("train", "test")
    )


def words_of(sentences):
    return [[row[0] for row in sentence] for sentence in sentences]


def real_text(data: Path) -> list[list[str]]:
    """A million tokens: all the English corpora, read again from disk until there are enough."""
    paths = [data / "conll2000", data / "gum", data / "ptb-sample", data / "ewt"]
    sentences, tokens = [], 0
    while True:
        for words in words_of(torchhmm.read_tagged(paths)):
            sentences.append(words)
            tokens += len(words)
            if tokens >= 1_000_000:
                return sentences


def token_f1(path: Path) -> float:
    """The tokenizer's F1 in percent on a CoNLL-U file's `# text` lines. A token is right if both its ends are."""
    lines = path.read_text(encoding="utf-8").split("\n")
    texts = [line.removeprefix("# text = ") for line in lines if line.startswith("# text = ")]

    def spans(words):
        end = 0
        return {(end, end := end + len("".join(word.split()))) for word in words}

    right = total = 0
    for text, gold in zip(texts, words_of(torchhmm.read_tagged(path)), strict=True):
        words = [token.word for sentence in torchhmm.tokenize(text) for token in sentence]
        right += len(spans(gold) & spans(words))
        total += len(gold) + len(words)
    return 200 * right / total
