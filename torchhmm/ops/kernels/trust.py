"""A GPU kernel is used only after it has agreed with the torch path on a small input, on that device."""

import threading
import warnings
from collections.abc import Callable, Hashable, Iterable
from contextvars import Context
from typing import NamedTuple

import torch
from torch import Tensor

_TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-8}
_MAX_FAULT_CHARACTERS = 200


class SelfCheck(NamedTuple):
    """How to try one kernel."""

    name: str
    compare: Callable[..., None]
    """Takes a device and then a variant's fields, and raises unless the kernel agrees with the torch path."""
    variants: tuple[tuple[Hashable, ...], ...]
    """The versions of the kernel that are compiled separately, such as one for each dtype."""


_faults: dict[tuple[str, torch.device, tuple[Hashable, ...]], str | None] = {}
_warned_of: set[str] = set()
# Reentrant, since one kernel's check may call another kernel.
_lock = threading.RLock()


def is_trusted(check: SelfCheck, device: torch.device, *variant: Hashable) -> bool:
    """Whether the kernel passes its check, which runs once in a process. A kernel that fails gets one warning."""
    fault = fault_of(check, device, *variant)
    if fault is not None and check.name not in _warned_of:
        _warned_of.add(check.name)
        message = (
            f"torchhmm's {check.name} kernel failed its check on {device} ({fault}), so the torch path runs in its "
            f"place; please report the output of `torchhmm doctor --device {device}`"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return fault is None


def fault_of(check: SelfCheck, device: torch.device, *variant: Hashable) -> str | None:
    """Why a kernel cannot be used, in one line; None if it can."""
    key = (check.name, device, variant)
    if key not in _faults:
        with _lock:
            if key not in _faults:
                # An empty context, so that the check's own reads are not among those that the caller has postponed.
                _faults[key] = Context().run(_run_check, check, device, variant)
    return _faults[key]


def _run_check(check: SelfCheck, device: torch.device, variant: tuple[Hashable, ...]) -> str | None:
    try:
        with torch.no_grad(), torch.device("cpu"), torch.autocast(device.type, enabled=False):
            check.compare(device, *variant)
    except torch.OutOfMemoryError:
        raise  # says nothing of the kernel
    except Exception as error:
        last_line = str(error).strip().rpartition("\n")[2]
        return f"{type(error).__name__}: {last_line[:_MAX_FAULT_CHARACTERS]}"
    return None


def require_agreement(from_kernel: Iterable[Tensor], from_torch: Iterable[Tensor]) -> None:
    """For a `compare` function. Integers must be equal, and floats close."""
    for index, (actual, expected) in enumerate(zip(from_kernel, from_torch, strict=True)):
        actual = actual.cpu()
        expected = expected.to("cpu", actual.dtype)
        tolerance = _TOLERANCES.get(actual.dtype, 0)
        agrees = actual.shape == expected.shape and actual.allclose(expected, tolerance, tolerance, equal_nan=True)
        if not agrees:
            raise AssertionError(f"result {index} differs from the torch path's")
