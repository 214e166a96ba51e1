"""Opens a model file of any kind."""

from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import CHECKPOINT_KIND, damaged, locate, read_model
from torchhmm.storage.text import PathLike
from torchhmm.tagging import tagger

# Each kind's newest format version, and the function that reads it and all earlier ones.
_READERS = {tagger.KIND: (tagger.FORMAT_VERSION, tagger.tagger_from_file)}


def load(model: PathLike) -> tagger.Tagger:
    """Open a saved model, or a bundled one by name: "en-upos" or "en-xpos". Nothing is unpickled."""
    path = locate(model)
    file = read_model(path)
    if file.kind == CHECKPOINT_KIND:
        raise InputError(f"{path}: this is a checkpoint, not a model; run the same training again to finish it")
    if file.kind not in _READERS:
        raise InputError(f"{path}: this torchhmm knows no model of kind {file.kind!r}; upgrade it")
    newest, read = _READERS[file.kind]
    if file.format_version > newest:
        raise InputError(f"{path}: format version {file.format_version} is newer than this torchhmm reads; upgrade it")
    try:
        return read(file)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path, error) from None
