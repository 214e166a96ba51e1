"""Writing files so that a failure leaves the earlier file as it was."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from torchhmm.storage.errors import InputError
from torchhmm.storage.text import STANDARD_STREAM, PathLike


def check_destination(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, a destination that cannot be written or is one of the inputs."""
    if path == STANDARD_STREAM:
        return
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; give a file name for the output")
    if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
        raise InputError(f"{path}: its folder does not exist; create it first")
    if os.path.isfile(path) and any(os.path.exists(file) and os.path.samefile(file, path) for file in inputs):
        raise InputError(f"{path}: the output would overwrite its own input; choose another name")


@contextmanager
def safe_write(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes take the name `path` only once all are written; "-" is standard output."""
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    check_destination(path)
    if os.path.exists(path) and not os.path.isfile(path):
        # Renaming over a device or a named pipe would replace it.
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
        if error.filename in (None, temporary):
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):
            os.unlink(temporary)
