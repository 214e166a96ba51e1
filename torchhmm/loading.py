"""Opens a model file of any kind."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, overload

from torchhmm.storage.errors import InputError
from torchhmm.storage.model_file import CHECKPOINT_KIND, damaged, locate, read_model
from torchhmm.storage.text import PathLike

if TYPE_CHECKING:
    from torchhmm.diacritics.diacritizer import Diacritizer
    from torchhmm.parsing.parser import Parser
    from torchhmm.speech.voice import Voice
    from torchhmm.tagging.tagger import Tagger

Model: TypeAlias = "Tagger | Parser | Diacritizer | Voice"


@overload
def load(model: Literal["en-upos", "en-xpos"]) -> "Tagger": ...


@overload
def load(model: Literal["en-gum"]) -> "Parser": ...


@overload
def load(model: Literal["en-slt"]) -> "Voice": ...


# A path does not tell its model's kind, and with a union, type checkers would refuse `load(path).tag(...)`.
@overload
def load(model: PathLike) -> Any: ...


def load(model: PathLike) -> Model:
    """Open a saved model of any kind, or one of the bundled models.

    The file is read as arrays and JSON, and is checked against its checksum. Nothing is unpickled.

    Args:
        model: the path of a file that a model's `save` or `torchhmm train` wrote, or the name of a bundled model:
            "en-upos" (an English tagger with Universal Dependencies' tags), "en-xpos" (one with Penn tags),
            "en-gum" (an English parser), "en-slt" (an English voice) or "ur" (an Urdu diacritizer). If a file has the
            same name as a bundled model, the file is opened.

    Returns:
        A `Tagger`, `Parser`, `Diacritizer` or `Voice`, on the CPU; its method `to` moves it. Type checkers know the
        class of each bundled model. For a path, declare it: `tagger: Tagger = load(path)`.

    Raises:
        InputError: if the file is missing, is damaged, is not a finished model, or needs a newer torchhmm.

    Example:
        >>> import torchhmm
        >>> torchhmm.load("en-upos").tag([["They", "can", "book", "that", "flight"]])
        [['PRON', 'AUX', 'VERB', 'DET', 'NOUN']]
        >>> torchhmm.Tagger.fit([[("Dogs", "NOUN"), ("bark", "VERB")]]).save("tiny.safetensors")
        >>> torchhmm.load("tiny.safetensors")
        <Tagger: hmm, 2 tags, 2 words>
    """
    path = locate(model)
    file = read_model(path)
    if file.kind == CHECKPOINT_KIND:
        raise InputError(f"{path}: this is a checkpoint, not a model; run the same training again to finish it")
    reader = _reader_for(file.kind)
    if reader is None:
        raise InputError(f"{path}: this torchhmm knows no model of kind {file.kind!r}; upgrade it")
    if file.format_version > reader.newest_version:
        raise InputError(f"{path}: format version {file.format_version} is newer than this torchhmm reads; upgrade it")
    try:
        return reader.model_class.unpack(file)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path, error) from None


class _Reader(NamedTuple):
    """The class that unpacks one kind of model file, and the newest format version that it knows."""

    model_class: type[Model]
    newest_version: int


def _reader_for(kind: str) -> _Reader | None:
    """Imports only the application that this kind of model needs."""
    if kind == "tagger":
        from torchhmm.tagging import tagger

        return _Reader(model_class=tagger.Tagger, newest_version=tagger.FORMAT_VERSION)
    if kind == "parser":
        from torchhmm.parsing import parser

        return _Reader(model_class=parser.Parser, newest_version=parser.FORMAT_VERSION)
    if kind == "diacritizer":
        from torchhmm.diacritics import diacritizer

        return _Reader(model_class=diacritizer.Diacritizer, newest_version=diacritizer.FORMAT_VERSION)
    if kind == "voice":
        from torchhmm.speech import voice

        return _Reader(model_class=voice.Voice, newest_version=voice.FORMAT_VERSION)
    return None
