"""One of the kinds of tagger that `Tagger.fit` trains, as a system in an experiment."""

import os
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

from torchhmm.experiments.config import ModelEntry, Settings
from torchhmm.experiments.task import Fitted, System, Training, saver
from torchhmm.learning.epochs import Epoch
from torchhmm.storage.errors import InputError, check_choice
from torchhmm.storage.text import find_files
from torchhmm.tagging.options import KINDS, NEURAL_KINDS, TransformerOptions, option_names, resolve_options
from torchhmm.tagging.tagger import Tagger
from torchhmm.tagging.transformer.extra import check_transformers
from torchhmm.text import spans

Sentence = list[tuple[str, ...]]
"""For each word: the word, any further inputs, and its tag."""
Tokens = list[str | tuple[str, ...]]
"""For each word: the word alone, or a tuple of the word and its further inputs."""
Tags = list[str]

# The arguments of `Tagger.fit` that a config can set for each kind, besides the kind's options.
_FIT_KEYS = {"hmm": ["preset"], "crf": ["gazetteers", "encoding"], "transformer": []}
_LSTM_FIT_KEYS = ["vectors", "encoding"]
_COMMON_FIT_KEYS = ["scheme", "drop_contacts"]


class TaggerSystem(System[Sentence, Tokens, Tags]):
    def __init__(
        self, entry: ModelEntry, point: Settings, data_scheme: str | None, data_settings: Settings, metric: str
    ) -> None:
        """`data_settings` are arguments of `Tagger.fit` that say how the data was read, for the model to remember."""
        given = entry.settings(point)
        # A table that says no more than [models.crf] means that kind.
        kind = given.pop("kind", entry.name if entry.name in KINDS else "hmm")
        with entry.table_of("kind").blame("kind"):
            check_choice("kind", kind, KINDS)
        kind_keys = _FIT_KEYS.get(kind, _LSTM_FIT_KEYS)
        entry.allow(["kind", "import", "predictions", *kind_keys, *option_names(kind), *_COMMON_FIT_KEYS])

        fit_keys = [*kind_keys, *_COMMON_FIT_KEYS]
        arguments = _fit_arguments(entry, kind, {key: given[key] for key in fit_keys if key in given}, data_scheme)
        changes = {key: value for key, value in given.items() if key not in fit_keys}
        options = entry.checked_options(partial(resolve_options, kind, arguments.get("preset", "default")), changes)

        self.settings = arguments | asdict(options)
        self.files = [arguments["vectors"]] if "vectors" in arguments else []
        self.files += find_files(arguments.get("gazetteers", []))
        if isinstance(options, TransformerOptions):
            self.settings["encoder"] = _checked_encoder(entry, options)
            self.files = _files_in(self.settings["encoder"])
        self.is_seeded = kind != "hmm"
        self._data_settings = data_settings
        self._metric = metric

    def fit(self, training: Training[Sentence]) -> Fitted[Tokens, Tags]:
        restored_seconds = []

        def report(epoch: Epoch) -> None:
            if epoch.restored:
                restored_seconds.append(epoch.seconds)
            training.say(str(epoch))
            training.log("train/loss", epoch.loss, epoch.number)
            if epoch.dev_score is not None:
                training.log(f"dev/{self._metric}", epoch.dev_score, epoch.number)

        tagger = Tagger.fit(
            training.train,
            dev=training.dev or None,
            seed=training.seed,
            device=training.device,
            checkpoint=training.checkpoint if self.settings["kind"] in NEURAL_KINDS else None,
            on_epoch=report,
            **self.settings,
            **self._data_settings,
        )
        return Fitted(
            predict=tagger.tag,
            save=saver(tagger),
            reset=lambda: tagger.to(training.device),  # moving a tagger empties its caches
            earlier_seconds=sum(restored_seconds),
        )

    def warm_up(self, training: Training[Sentence]) -> None:
        kind = self.settings["kind"]
        options: Settings = {} if kind == "hmm" else {"epochs": 1}
        if kind == "transformer":
            options["encoder"] = self.settings["encoder"]
        Tagger.fit(training.train[:3], kind=kind, scheme="none", device=training.device, **options)


def _checked_encoder(entry: ModelEntry, options: TransformerOptions) -> str:
    """The full path of the encoder's folder if there is one, and otherwise its name on the Hub."""
    table = entry.table_of("encoder")
    with table.blame("encoder"):
        encoder = options.named_encoder()
        check_transformers()
    with suppress(InputError):
        return table.path("encoder", encoder)
    return encoder


def _files_in(encoder: str) -> list[str]:
    if not os.path.isdir(encoder):
        return []
    return [str(path) for path in Path(encoder).iterdir() if path.is_file()]


def _fit_arguments(entry: ModelEntry, kind: str, given: Settings, data_scheme: str | None) -> Settings:
    """Checks the arguments of `Tagger.fit` that the config gives, and fills in the defaults."""
    arguments: Settings = {"kind": kind, "drop_contacts": False}
    if kind == "hmm":
        arguments["preset"] = "default"
    arguments |= given
    for key, value in arguments.items():
        wanted_type = bool if key == "drop_contacts" else str
        items = value if key == "gazetteers" and isinstance(value, list) else [value]
        if any(type(item) is not wanted_type for item in items):
            raise entry.table_of(key).error(key, f"{key} cannot be {value!r:.60}; check its type")

    scheme = arguments.setdefault("scheme", data_scheme or "none")
    with entry.table_of("scheme").blame("scheme"):
        if scheme != "none" and data_scheme is None:
            raise InputError("the data's tags do not spell chunks; leave out scheme")
        check_choice("scheme", scheme, [*spans.SCHEMES, "none"])
    if "vectors" in arguments:
        arguments["vectors"] = entry.table_of("vectors").path("vectors", arguments["vectors"])
    if "gazetteers" in arguments:
        paths = arguments["gazetteers"]
        table = entry.table_of("gazetteers")
        arguments["gazetteers"] = [
            table.path("gazetteers", path) for path in ([paths] if type(paths) is str else paths)
        ]
    return arguments
