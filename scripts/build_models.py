"""Train the bundled models: en-upos on UD English EWT, en-gum on GUM, en-xpos on both, ur on Wiktionary, and
en-slt on CMU ARCTIC."""

from dataclasses import replace
from pathlib import Path

import corpora
import numpy as np
from everyday_text import in_other_cases, with_emoji

import torchhmm
from torchhmm.storage.model_file import BUNDLED_FOLDER, pack_strings

CREDIT = (
    "Trained on UD English EWT (Natalia Silveira, Timothy Dozat, Sebastian Schuster and others; Stanford University), "
    "https://github.com/UniversalDependencies/UD_English-EWT. Data and model: CC BY-SA 4.0."
)
GUM_CREDIT = (
    "Trained on the academic, bio, court, interview, news and voyage trees of GUM (Amir Zeldes and the annotators "
    "listed at https://gucorpling.org/gum/). Annotations: CC BY 4.0. Texts: CC BY 2.5, CC BY 4.0 and CC BY-SA 3.0. "
    "Model: CC BY-SA 4.0."
)
# This holds a bundled tagger under 5 MB.
MAX_GUESSER_WEIGHTS = 1_100_000
URDU_CREDIT = (
    "Trained on Wiktionary's Urdu entries (Wiktionary's contributors, https://en.wiktionary.org), with their "
    "pronunciations as gathered by WikiPron (Jackson Lee and others). Data: CC BY-SA 3.0. Model: CC BY-SA 4.0."
)
VOICE_CREDIT = (
    "Trained on utterances a0001 to a0450 of CMU ARCTIC, speaker slt (John Kominek and Alan W Black), "
    "http://www.festvox.org/cmu_arctic/. Copyright (c) 2003 Carnegie Mellon University; free for any use. Modified: "
    "reduced to a statistical model. Labels and questions: the HTS demo, copyright (c) 2001-2011 Nagoya Institute of "
    "Technology and 2001-2008 Tokyo Institute of Technology; BSD 3-clause. Both notices are in CREDITS.md."
)


def with_smaller_guesser(tagger: torchhmm.Tagger) -> torchhmm.Tagger:
    """Keeps the unknown-word model's heaviest features, as many as fit `MAX_GUESSER_WEIGHTS`."""
    file = tagger.pack()
    names = file.strings("guesser.features")
    weights = file.arrays["guesser.weights"]
    heaviest_first = np.argsort(-np.abs(weights).max(1), kind="stable")
    kept = np.sort(heaviest_first[: MAX_GUESSER_WEIGHTS // len(tagger.tags)])
    arrays = {"guesser.features": pack_strings([names[row] for row in kept]), "guesser.weights": weights[kept]}
    return torchhmm.Tagger.unpack(replace(file, arrays=file.arrays | arrays))


def build_tagger(data: Path, column: str, path: Path) -> None:
    train, dev = corpora.ewt(data, column)
    added = with_emoji(train)
    credit = CREDIT
    # GUM's trees have only Penn tags. They win back the accuracy that the copies in other cases cost.
    if column == "xpos":
        gum = torchhmm.read_tagged(data / "gum" / "train")
        added = gum + in_other_cases(train + gum) + added
        credit = f"{CREDIT} {GUM_CREDIT}"
    tagger = torchhmm.Tagger.fit(train + added, drop_contacts=True, column=column, credit=credit)
    with_smaller_guesser(tagger).save(path)
    tagger = torchhmm.load(path)
    print(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB, dev accuracy")
    casings = {"as written": str, "lower": str.lower, "UPPER": str.upper, "Title": str.capitalize}
    for name, recase in casings.items():
        recased = [[(recase(word), tag) for word, tag in sentence] for sentence in dev]
        print(f"  {name}: {tagger.evaluate(recased).accuracy:.2f}")


def build_voice(folder: Path, path: Path) -> None:
    labels = sorted((folder / "lab").iterdir())
    train, dev = labels[:450], labels[450:500]
    torchhmm.Voice.fit(folder / "flac", train, questions=folder / "questions.hed", credit=VOICE_CREDIT).save(path)
    scores = torchhmm.load(path).evaluate(folder / "flac", dev)
    print(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB, dev distortion {scores.mcd:.2f} dB")


def main() -> None:
    parser = corpora.argument_parser(__doc__)
    parser.add_argument("--output", type=Path, default=BUNDLED_FOLDER, help="folder for the models")
    parser.add_argument("--only", choices=["taggers", "parser", "diacritizer", "voice"])
    arguments = parser.parse_args()
    if arguments.only in (None, "diacritizer"):
        folder = arguments.data / "urdu"
        path = arguments.output / "ur.safetensors"
        sources = {"lexicon": folder / "wiktionary-pos.tsv", "pronunciations": folder / "wikipron.tsv"}
        torchhmm.Diacritizer.fit(**sources, script="urdu", credit=URDU_CREDIT).save(path)
        print(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB")
    if arguments.only in (None, "parser"):
        train, dev = (torchhmm.read_trees(arguments.data / "gum" / split) for split in ("train", "dev"))
        path = arguments.output / "en-gum.safetensors"
        torchhmm.Parser.fit(train, drop_contacts=True, credit=GUM_CREDIT).save(path)
        scores = torchhmm.load(path).evaluate(dev)
        print(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB, dev F1 {scores.f1:.2f} ({scores.f1_up_to_40:.2f})")
    if arguments.only in (None, "voice"):
        build_voice(arguments.data / "arctic-slt", arguments.output / "en-slt.safetensors")
    if arguments.only in (None, "taggers"):
        for column in ("upos", "xpos"):
            build_tagger(arguments.data, column, arguments.output / f"en-{column}.safetensors")


if __name__ == "__main__":
    main()
