"""Compresses the larger arrays of a model file: a diacritizer's from format version 2, and a CRF tagger's from 3."""

import math
import zlib
from dataclasses import replace

import numpy as np

from torchhmm.storage.model_file import ModelFile

_KEY = "compressed"
_LEAST_BYTES = 1 << 12
_TYPES = {name: np.dtype(name) for name in ("int8", "uint8", "int16", "int32", "int64")}
# No stream of zlib's grows by more than this, so a larger shape is a sign of damage.
_MAX_RATIO = 1032


def compress(file: ModelFile) -> ModelFile:
    """The file with its large arrays of integers as zlib's bytes, and their types and shapes in the metadata."""
    arrays = dict(file.arrays)
    layouts = {}
    for name, array in file.arrays.items():
        if array.dtype.name in _TYPES and array.nbytes >= _LEAST_BYTES:
            arrays[name] = deflate(array)
            layouts[name] = {"type": array.dtype.name, "shape": list(array.shape)}
    return replace(file, metadata=file.metadata | {_KEY: layouts}, arrays=arrays)


def expand(file: ModelFile) -> ModelFile:
    """Undoes `compress`. A file that was not compressed comes back as it is."""
    metadata = dict(file.metadata)
    arrays = dict(file.arrays)
    for name, layout in dict(metadata.pop(_KEY, {})).items():
        stream = file.array(name, np.uint8, None)
        arrays[name] = _inflate(name, stream, _TYPES[layout["type"]], list(layout["shape"]))
    return replace(file, metadata=metadata, arrays=arrays)


def deflate(array: np.ndarray) -> np.ndarray:
    """The bytes that a file holds for the array."""
    # Tables of weights repeat nothing but zeros. Looking only for runs is far quicker there, and packs them tighter.
    strategy = zlib.Z_RLE if array.dtype == np.int8 else zlib.Z_DEFAULT_STRATEGY
    compressor = zlib.compressobj(strategy=strategy)
    return np.frombuffer(compressor.compress(array.tobytes()) + compressor.flush(), np.uint8)


def _inflate(name: str, stream: np.ndarray, dtype: np.dtype, shape: list[int]) -> np.ndarray:
    are_sizes = all(type(size) is int and size > 0 for size in shape)
    if not are_sizes or math.prod(shape) * dtype.itemsize > _MAX_RATIO * len(stream):
        raise ValueError(f"{name} has the wrong shape")
    byte_count = math.prod(shape) * dtype.itemsize
    decompressor = zlib.decompressobj()
    try:
        content = decompressor.decompress(stream.tobytes(), byte_count + 1)
    except zlib.error as error:
        raise ValueError(f"{name} cannot be decompressed") from error
    if len(content) != byte_count or not decompressor.eof:
        raise ValueError(f"{name} has the wrong size")
    return np.frombuffer(bytearray(content), dtype).reshape(shape)
