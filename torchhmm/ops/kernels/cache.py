"""Keeps the CPU kernels' machine code on disk, for as long as the source that it came from is unchanged."""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from numba.core.caching import FunctionCache

# Only imports at the top of a file give names to a kernel. A pattern finds them far sooner than a parser would.
_IMPORT = re.compile(rb"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelCache(FunctionCache):
    """Numba's cache, with three changes.

    Numba watches only the file that defines a kernel; this watches the files of its helpers and constants too.
    Processes may share it. And a full disk or an unreadable cache costs a compilation, not the call.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_digest(function.__module__)

    def load_overload(self, signature: object, context: object) -> object:
        with suppress(Exception), _locked(self.cache_path):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception), _locked(self.cache_path):
            super().save_overload(signature, compiled)


@cache
def source_digest(module: str) -> str:
    """A hash of a module's source, and of every module of its package that it imports, however indirectly."""
    package = module.partition(".")[0]
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            sources[name] = _source_of(name)
            waiting += _imported_modules(sources[name], package)
    return hashlib.sha256(b"\0".join(sources[name] for name in sorted(sources))).hexdigest()


@cache
def _source_of(module: str) -> bytes:
    path = getattr(sys.modules.get(module), "__file__", None)
    if path is None:
        raise OSError(f"{module} has no source file")
    return Path(path).read_bytes()


def _imported_modules(source: bytes, package: str) -> Iterator[str]:
    """The modules of `package` that the source imports from."""
    for statement in _IMPORT.finditer(source):
        parent, names = (part.decode() for part in statement.groups())
        if parent.partition(".")[0] != package:
            continue
        # Each imported name may be a module itself.
        children = [f"{parent}.{name}" for name in re.findall(r"\w+", names)]
        yield from (name for name in (parent, *children) if name in sys.modules)


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Two processes that save at once could give one file to two signatures, and later run the wrong code."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    os.makedirs(folder, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot lock a folder
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        # Closing is not enough if a forked worker has a copy of the descriptor.
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)
