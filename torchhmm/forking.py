"""Lets a forked worker use torch.

GNU OpenMP, on which torch's Linux builds run, believes in a forked child that its parent's threads are still there, and
waits for them for ever. So the parent lets its threads go before each fork. It starts new ones when it next needs them.
"""

import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

# omp_pause_soft, in version 5.0 of the OpenMP specification.
_SOFT_PAUSE = 1


def make_forks_safe() -> None:
    if sys.platform == "linux":
        os.register_at_fork(before=_release_threads, after_in_child=_use_one_thread_if_needed)


def _release_threads() -> None:
    if _has_torch() and (pause := _openmp_pause()) is not None:
        pause(_SOFT_PAUSE)


def _use_one_thread_if_needed() -> None:
    """An old OpenMP cannot let its threads go. A child that has one thread never waits for the others."""
    if _has_torch() and _openmp_pause() is None:
        sys.modules["torch"].set_num_threads(1)


def _has_torch() -> bool:
    """Whether torch is imported. If it is not, it has no threads."""
    return hasattr(sys.modules.get("torch"), "set_num_threads")


@cache
def _openmp_pause() -> Callable[[int], int] | None:
    """`omp_pause_resource_all` of the OpenMP that torch is linked to. A process may hold other copies too."""
    import ctypes

    library = Path(sys.modules["torch"].__path__[0]) / "lib" / "libtorch_cpu.so"
    try:
        return ctypes.CDLL(str(library), mode=os.RTLD_NOLOAD).omp_pause_resource_all
    except (OSError, AttributeError):
        return None
