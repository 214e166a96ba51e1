"""Writing files so that a failure leaves the earlier file as it was."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TextIO

from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, PathLike


def is_stream(path: PathLike) -> bool:
    """Whether a path is standard input or output, a device or a named pipe.

    None of these can be read twice, renamed over or taken back.
    """
    return path == STANDARD_STREAM or (os.path.exists(path) and not os.path.isfile(path))


def check_destination(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, a destination that cannot be written or is one of the inputs."""
    if path == STANDARD_STREAM:
        # Appending to an input would feed it for ever.
        for file in inputs:
            if os.path.isfile(file) and _is_same_file(path, sys.stdout, file):
                raise InputError(f"{file}: the output would overwrite its own input; redirect it elsewhere")
        return
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; give a file name for the output")
    if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
        raise InputError(f"{path}: its folder does not exist; create it first")
    if os.path.isfile(path) and any(_is_same_file(file, sys.stdin, path) for file in inputs):
        raise InputError(f"{path}: the output would overwrite its own input; choose another name")


def _is_same_file(path: PathLike, standard_stream: TextIO, other_path: PathLike) -> bool:
    """`standard_stream` is what `path` stands for if it is "-"."""
    try:
        status = os.stat(standard_stream.fileno() if path == STANDARD_STREAM else path)
        return os.path.samestat(status, os.stat(other_path))
    except (OSError, ValueError):
        return False


@contextmanager
def safe_write(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes take the name `path` only once all are written; "-" is standard output."""
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    check_destination(path)
    if is_stream(path):
        with open(path, "wb") as stream:
            yield stream
        return
    target = os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(target), f".torchhmm-{secrets.token_hex(6)}.partial")
    try:
        with open(temporary, "xb") as stream:
            if os.path.exists(target):
                shutil.copymode(target, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        # The user has never heard of the temporary file.
        if error.filename in (None, temporary):
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):
            os.unlink(temporary)
