"""Opens a model file of any kind."""

from importlib import import_module
from typing import Any

from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import CHECKPOINT_KIND, damaged, locate, read_model
from torchhmm.storage.text import PathLike

# Each kind's module has its newest FORMAT_VERSION, and its `SavedModel`.
_KINDS = {
    "tagger": ("tagging.tagger", "Tagger"),
    "parser": ("parsing.parser", "Parser"),
    "diacritizer": ("diacritics.diacritizer", "Diacritizer"),
    "voice": ("speech.voice", "Voice"),
}


def load(model: PathLike) -> Any:
    """Open a saved model of any kind, or a bundled one by name, such as "en-upos". Nothing is unpickled."""
    path = locate(model)
    file = read_model(path)
    if file.kind == CHECKPOINT_KIND:
        raise InputError(f"{path}: this is a checkpoint, not a model; run the same training again to finish it")
    if file.kind not in _KINDS:
        raise InputError(f"{path}: this torchhmm knows no model of kind {file.kind!r}; upgrade it")
    home, name = _KINDS[file.kind]
    module = import_module(f"torchhmm.{home}")
    if file.format_version > module.FORMAT_VERSION:
        raise InputError(f"{path}: format version {file.format_version} is newer than this torchhmm reads; upgrade it")
    try:
        return getattr(module, name).unpack(file)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path, error) from None
