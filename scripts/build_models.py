"""Train the bundled models, en-upos and en-xpos, on the training part of UD English EWT."""

from pathlib import Path

import corpora

import torchhmm
from torchhmm.storage.model_file import BUNDLED_FOLDER

CREDIT = (
    "Trained on UD English EWT (Natalia Silveira, Timothy Dozat, Sebastian Schuster and others; Stanford University), "
    "https://github.com/UniversalDependencies/UD_English-EWT. Data and model: CC BY-SA 4.0."
)


def main() -> None:
    parser = corpora.argument_parser(__doc__)
    parser.add_argument("--output", type=Path, default=BUNDLED_FOLDER, help="folder for the models")
    arguments = parser.parse_args()
    for column in ("upos", "xpos"):
        train, dev = corpora.ewt(arguments.data, column)
        path = arguments.output / f"en-{column}.safetensors"
        torchhmm.Tagger.fit(train, drop_contacts=True, column=column, credit=CREDIT).save(path)
        accuracy = torchhmm.load(path).evaluate(dev).accuracy
        print(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB, dev accuracy {accuracy:.2f}")


if __name__ == "__main__":
    main()
