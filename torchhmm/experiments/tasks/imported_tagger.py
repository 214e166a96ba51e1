"""A researcher's own tagger, named in a config by its import path."""

import importlib
import inspect
import os
import random
import sys
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from torchhmm.experiments.config import ModelEntry
from torchhmm.experiments.task import Fitted, Training
from torchhmm.storage.errors import InputError
from torchhmm.storage.toml_table import Table
from torchhmm.storage.writing import safe_write

# Passed to `fit` if it has a parameter of the name.
_OFFERED = ("dev", "seed", "device", "log")


class ImportedTagger:
    """A class with a classmethod `fit(sentences, **options)` whose result has `tag(sentences)`."""

    is_seeded = True

    def __init__(self, entry: ModelEntry, point: dict[str, Any]) -> None:
        self._entry, self._options = entry, entry.settings(point)
        del self._options["import"]
        target, module, found = _import(entry.table)
        self._fit = getattr(found, "fit", None)
        if not callable(self._fit) or (
            inspect.isclass(found) and inspect.isfunction(inspect.getattr_static(found, "fit"))
        ):
            raise entry.table.error(
                "import", "the class needs a classmethod fit(sentences) that returns a trained tagger"
            )
        parameters = list(inspect.signature(self._fit).parameters.values())[1:]
        names = [own.name for own in parameters if own.kind in (own.POSITIONAL_OR_KEYWORD, own.KEYWORD_ONLY)]
        if not any(own.kind is own.VAR_KEYWORD for own in parameters):
            entry.allow(["import", *(name for name in names if name not in _OFFERED)])
        for own in parameters:
            if own.name in names and own.default is own.empty and own.name not in (*_OFFERED, *self._options):
                raise entry.table.error("import", f"its fit needs a value for {own.name}; add one to this table")
        self._wanted = [name for name in names if name in _OFFERED]
        self.settings = {"import": target} | self._options
        self.files = [path for path in [getattr(module, "__file__", None)] if path and os.path.isfile(path)]

    def fit(self, training: Training) -> Fitted:
        random.seed(training.seed)
        np.random.seed(training.seed)
        torch.manual_seed(training.seed)
        # Copies, since a tagger may well shuffle what it is given.
        offered = training._replace(train=list(map(list, training.train)), dev=list(map(list, training.dev)))
        assert self._fit is not None
        tagger = self._fit(offered.train, **self._options | {name: getattr(offered, name) for name in self._wanted})
        if not callable(getattr(tagger, "tag", None)):
            raise self._error(f"fit must return something with a method tag(sentences), got {tagger!r:.60}")
        if isinstance(tagger, torch.nn.Module):
            tagger.eval()
        return Fitted(lambda sentences: self._tag(tagger, sentences), lambda stem: _save(tagger, stem))

    def warm_up(self, training: Training) -> None:
        # The first optimiser in a process imports a second's worth of torch.
        torch.optim.SGD([torch.zeros(1)])

    def _tag(self, tagger: Any, sentences: list[list[Any]]) -> list[list[str]]:
        with torch.no_grad():
            result = tagger.tag(list(map(list, sentences)))
            try:
                answers = list(map(list, result))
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
        return self._entry.table.error("import", message)


def _import(table: Table) -> tuple[str, Any, Any]:
    """The import path as the resolved config gives it, the module and the object."""
    name, _, attribute = table.get("import", str).rpartition(":")
    if not name or not attribute.isidentifier() or (name.startswith(".") and not name.endswith(".py")):
        raise table.error("import", 'import must look like "package.module:Class" or "file.py:Class"')
    file, folders = None, [os.path.abspath(table.document.folders[0]), os.getcwd()]
    if name.endswith(".py"):
        file = Path(table.path("import", name))
        name, folders = file.stem, [str(file.parent)]
    sys.path[:0] = [folder for folder in folders if folder not in sys.path]
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise table.error("import", f"cannot import it ({error}); install that, or put it beside the config") from None
    source = Path(getattr(module, "__file__", None) or "")
    if file is not None and source.resolve() != file.resolve():
        raise table.error("import", f"another module is already called {name}; rename the file")
    if not hasattr(module, attribute):
        raise table.error("import", f"{name} has no {attribute}; check the name")
    is_loose = source.name == f"{name}.py" and str(source.parent) in folders
    return f"{source if is_loose else name}:{attribute}", module, getattr(module, attribute)


def _save(tagger: Any, stem: Path) -> Path | None:
    if callable(getattr(tagger, "save", None)):
        tagger.save(path := Path(f"{stem}.model"))
        return path if path.exists() else None
    if not isinstance(tagger, torch.nn.Module):
        return None
    # Cloned, because safetensors refuses tied weights.
    tensors = {
        name: value.cpu().clone().contiguous() for name, value in tagger.state_dict().items() if torch.is_tensor(value)
    }
    with safe_write(path := Path(f"{stem}.safetensors")) as stream:
        stream.write(safetensors.torch.save(tensors))
    return path
