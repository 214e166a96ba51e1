"""The model file: safetensors arrays, with one JSON entry in the metadata."""

import json
import os
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import safetensors
import safetensors.numpy

from torchhmm.storage.errors import InputError
from torchhmm.storage.json_lines import JsonValue
from torchhmm.storage.text import PathLike
from torchhmm.storage.writing import safe_write

BUNDLED_FOLDER = Path(__file__).parent.parent / "models"
CHECKPOINT_KIND = "checkpoint"
"""The kind of a file that holds an unfinished training, which only the release that wrote it can resume."""

_METADATA_KEY = "torchhmm"


@dataclass(frozen=True)
class ModelFile:
    """What a model file holds. Each kind of model counts its own format versions."""

    kind: str
    format_version: int
    metadata: dict[str, JsonValue]
    arrays: dict[str, np.ndarray]

    def array(self, name: str, dtype: type[np.generic], *shape: int | None) -> np.ndarray:
        """The named array, checked against a type and a shape in which None matches any size."""
        if name not in self.arrays:
            raise ValueError(f"{name} is missing")
        array = self.arrays[name]
        if array.dtype != dtype or not _has_shape(array, shape):
            raise ValueError(f"{name} has the wrong type or shape")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
        return array

    def strings(self, name: str) -> list[str]:
        """A list of distinct strings stored by `pack_strings`."""
        strings = json.loads(self.array(name, np.uint8, None).tobytes())
        are_strings = isinstance(strings, list) and set(map(type, strings)) <= {str}
        if not are_strings or len(set(strings)) < len(strings):
            raise ValueError(f"{name} is not a list of distinct strings")
        return strings


def _has_shape(array: np.ndarray, shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(shape):
        return False
    return all(wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True))


class SavedModel(ABC):
    """What every kind of model shares. `pack` and `unpack` are for this package's own use."""

    @abstractmethod
    def pack(self) -> ModelFile:
        """The model as its file holds it, in the newest format version."""

    @classmethod
    @abstractmethod
    def unpack(cls, file: ModelFile) -> Self:
        """Reads every format version so far, and checks all that kernels will index."""

    def save(self, path: PathLike) -> None:
        """Write the model to one file, which `torchhmm.load` opens.

        Taggers, parsers, diacritizers and voices are all saved alike: as safetensors arrays with JSON metadata, so
        nothing is pickled. The model may be on any device. The file is written under a temporary name and then
        renamed, so a failure leaves an earlier file of that name as it was.

        Args:
            path: the file to write, in a folder that exists. "-" is standard output.

        Raises:
            InputError: if `path` is a folder, or its folder does not exist.
            OSError: if the file cannot be written.

        Example:
            >>> import torchhmm
            >>> model = torchhmm.Tagger.fit([[("Dogs", "NOUN"), ("bark", "VERB")]])
            >>> model.save("model.safetensors")
            >>> torchhmm.load("model.safetensors").tag([["Dogs", "bark"]])
            [['NOUN', 'VERB']]
        """
        write_model(path, self.pack())

    def __reduce__(self) -> tuple[Callable[[ModelFile], Self], tuple[ModelFile]]:
        """Pickles as its file would load: on the CPU, with nothing cached."""
        return type(self).unpack, (self.pack(),)


def pack_strings(strings: list[str]) -> np.ndarray:
    """Strings as the bytes of a JSON list, since safetensors holds only arrays. `ModelFile.strings` reads them."""
    return np.frombuffer(json.dumps(strings, separators=(",", ":")).encode("ascii"), dtype=np.uint8)


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED_FOLDER.glob("*.safetensors"))


def locate(model: PathLike) -> Path:
    """The file that a path or a bundled model's name stands for. An existing file comes first."""
    if os.path.isfile(model):
        return Path(model)
    if os.fspath(model) in bundled_names():
        return BUNDLED_FOLDER / f"{model}.safetensors"
    raise InputError(f"{model}: no such model file; give a path, or one of {', '.join(bundled_names())}")


def write_model(path: PathLike, model: ModelFile) -> None:
    # safetensors writes an array's memory as it lies, whatever its strides.
    arrays = {name: np.ascontiguousarray(array) for name, array in model.arrays.items()}
    header = {
        "kind": model.kind,
        "format_version": model.format_version,
        "crc32": _checksum(arrays),
        "metadata": model.metadata,
    }
    content = safetensors.numpy.save(arrays, metadata={_METADATA_KEY: json.dumps(header)})
    with safe_write(path) as stream:
        stream.write(content)


def read_model(path: Path) -> ModelFile:
    """Read a file and check its header and checksum. Its kind's `unpack` checks the rest."""
    # safetensors would report a file that may not be read as a missing one.
    open(path, "rb").close()
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            entry = (file.metadata() or {}).get(_METADATA_KEY)
            names = file.keys() if entry is not None else []
            arrays = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path}: not a torchhmm model, or a truncated one ({error}); copy or train it again"
        ) from None
    if entry is None:
        raise InputError(f"{path}: a safetensors file, but not a torchhmm model; make one with `torchhmm train`")
    try:
        return _checked_model(json.loads(entry), arrays)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path, error) from None


def _checked_model(header: JsonValue, arrays: dict[str, np.ndarray]) -> ModelFile:
    model = ModelFile(
        kind=header["kind"], format_version=header["format_version"], metadata=header["metadata"], arrays=arrays
    )
    if (type(model.kind), type(model.format_version), type(model.metadata)) != (str, int, dict):
        raise ValueError("its header is malformed")
    if header["crc32"] != _checksum(arrays):
        raise ValueError("its checksum does not match")
    return model


def damaged(path: Path, cause: Exception) -> InputError:
    """The error to show when checking a model file has raised `cause`."""
    reason = f"{cause} is missing" if isinstance(cause, KeyError) else cause
    return InputError(f"{path}: the model file is damaged ({reason}); copy or train it again")


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(arrays[name].tobytes(), checksum)
    return checksum
