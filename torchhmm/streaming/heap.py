"""Keeps a long run's memory level."""

import ctypes
import sys


def release_free_memory() -> None:
    """Blocks of ever different sizes leave holes in glibc's heap, which it hands back only when asked."""
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries lack it
        if trim is not None:
            trim(0)
