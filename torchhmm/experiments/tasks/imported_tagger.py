"""A researcher's own tagger, named in a config by its import path."""

import importlib
import inspect
import os
import random
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, Protocol, cast

import numpy as np
import safetensors.torch
import torch

from torchhmm.experiments.config import ModelEntry, Settings
from torchhmm.experiments.task import Fitted, System, Training
from torchhmm.experiments.tasks.tagger_system import Sentence, Tags, Tokens
from torchhmm.storage.errors import InputError
from torchhmm.storage.toml_table import Table
from torchhmm.storage.writing import safe_write

# The runner passes each of these to `fit` if it has a parameter of that name.
_RUNNER_ARGUMENTS = ("dev", "seed", "device", "log")


class _UserTagger(Protocol):
    def tag(self, sentences: list[Tokens], /) -> Iterable[Iterable[str]]: ...


class _Imported(NamedTuple):
    import_path: str
    """As the resolved config gives it, so that it works from any folder."""
    module: ModuleType
    tagger_class: object


class ImportedTagger(System[Sentence, Tokens, Tags]):
    """A class with a classmethod `fit(sentences, **options)` whose result has `tag(sentences)`."""

    is_seeded = True

    def __init__(self, entry: ModelEntry, point: Settings) -> None:
        self._table = entry.table
        self._options = entry.settings(point)
        del self._options["import"]
        imported = _import(entry.table)
        self._fit = _fit_function(imported.tagger_class, entry.table)
        parameter_names = _check_options(self._fit, self._options, entry)
        self._wanted_arguments = [name for name in parameter_names if name in _RUNNER_ARGUMENTS]
        self.settings = {"import": imported.import_path, **self._options}
        source_file = getattr(imported.module, "__file__", None)
        self.files = [source_file] if source_file and os.path.isfile(source_file) else []

    def fit(self, training: Training[Sentence]) -> Fitted[Tokens, Tags]:
        random.seed(training.seed)
        np.random.seed(training.seed)
        torch.manual_seed(training.seed)
        # The sentences are copied, since a tagger may well shuffle what it is given.
        train = [sentence.copy() for sentence in training.train]
        dev = [sentence.copy() for sentence in training.dev]
        offered = {"dev": dev, "seed": training.seed, "device": training.device, "log": training.log}
        arguments = self._options | {name: offered[name] for name in self._wanted_arguments}

        tagger = self._fit(train, **arguments)
        if not callable(getattr(tagger, "tag", None)):
            raise self._error(f"fit must return something with a method tag(sentences), got {tagger!r:.60}")
        if isinstance(tagger, torch.nn.Module):
            tagger.eval()
        return Fitted(predict=partial(self._tag, cast(_UserTagger, tagger)), save=partial(_save, tagger))

    def warm_up(self, training: Training[Sentence]) -> None:
        # The first optimiser in a process imports a second's worth of torch.
        torch.optim.SGD([torch.zeros(1)])

    def _tag(self, tagger: _UserTagger, sentences: list[Tokens]) -> list[Tags]:
        with torch.no_grad():
            result = tagger.tag([tokens.copy() for tokens in sentences])
            try:
                answers = [list(tags) for tags in result]
            except TypeError:
                raise self._error(f"tag must return a list of tags for each sentence, got {result!r:.60}") from None
        if len(answers) != len(sentences):
            raise self._error(
                f"tag returned {len(answers):,} lists for {len(sentences):,} sentences; return one for each"
            )
        for number, (tokens, tags) in enumerate(zip(sentences, answers, strict=True), start=1):
            if len(tags) != len(tokens) or not all(isinstance(tag, str) for tag in tags):
                raise self._error(f"tag must return {len(tokens)} strings for sentence {number}, got {tags!r:.60}")
        return answers

    def _error(self, message: str) -> InputError:
        return self._table.error("import", message)


def _import(table: Table) -> _Imported:
    """Imports "package.module:Class" or "file.py:Class". A module may lie beside the config, or in this folder."""
    module_name, _, class_name = table.get("import", str).rpartition(":")
    names_file = module_name.endswith(".py")
    is_relative = module_name.startswith(".") and not names_file
    if not module_name or not class_name.isidentifier() or is_relative:
        raise table.error("import", 'import must look like "package.module:Class" or "file.py:Class"')
    if names_file:
        named_file = Path(table.path("import", module_name))
        module_name = named_file.stem
        folders = [str(named_file.parent)]
    else:
        named_file = None
        folders = [os.path.abspath(table.document.folders[0]), os.getcwd()]

    module = _import_from(folders, module_name, table)
    source_file = Path(getattr(module, "__file__", None) or "")
    if named_file is not None and source_file.resolve() != named_file.resolve():
        raise table.error("import", f"another module is already called {module_name}; rename the file")
    if not hasattr(module, class_name):
        raise table.error("import", f"{module_name} has no {class_name}; check the name")
    # A file that is not installed can be found from elsewhere only by its path.
    is_loose_file = source_file.name == f"{module_name}.py" and str(source_file.parent) in folders
    place = source_file if is_loose_file else module_name
    return _Imported(import_path=f"{place}:{class_name}", module=module, tagger_class=getattr(module, class_name))


def _import_from(folders: list[str], module_name: str, table: Table) -> ModuleType:
    sys.path[:0] = [folder for folder in folders if folder not in sys.path]
    importlib.invalidate_caches()
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise table.error("import", f"cannot import it ({error}); install that, or put it beside the config") from None


def _fit_function(tagger_class: object, table: Table) -> Callable[..., object]:
    fit = getattr(tagger_class, "fit", None)
    needs_instance = inspect.isclass(tagger_class) and inspect.isfunction(
        inspect.getattr_static(tagger_class, "fit", None)
    )
    if not callable(fit) or needs_instance:
        raise table.error("import", "the class needs a classmethod fit(sentences) that returns a trained tagger")
    return fit


def _check_options(fit: Callable[..., object], options: Settings, entry: ModelEntry) -> list[str]:
    """Checks that the config gives all that `fit` needs, and no more than it takes. Returns the names that it takes."""
    after_sentences = list(inspect.signature(fit).parameters.values())[1:]
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    named = [parameter for parameter in after_sentences if parameter.kind in by_name]
    configurable = [parameter for parameter in named if parameter.name not in _RUNNER_ARGUMENTS]
    takes_any_name = any(parameter.kind is parameter.VAR_KEYWORD for parameter in after_sentences)
    if not takes_any_name:
        entry.allow(["import", *(parameter.name for parameter in configurable)])
    for parameter in configurable:
        if parameter.default is parameter.empty and parameter.name not in options:
            raise entry.table.error("import", f"its fit needs a value for {parameter.name}; add one to this table")
    return [parameter.name for parameter in named]


def _save(tagger: object, stem: Path) -> Path | None:
    """Uses the tagger's method `save` if it has one, or else saves a torch module's weights."""
    save = getattr(tagger, "save", None)
    if callable(save):
        path = Path(f"{stem}.model")
        save(path)
        return path if path.exists() else None
    if not isinstance(tagger, torch.nn.Module):
        return None
    tensors = {}
    for name, value in tagger.state_dict().items():
        if torch.is_tensor(value):
            # Cloned, because safetensors refuses tied weights.
            tensors[name] = value.cpu().clone().contiguous()
    path = Path(f"{stem}.safetensors")
    with safe_write(path) as stream:
        stream.write(safetensors.torch.save(tensors))
    return path
