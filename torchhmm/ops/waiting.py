"""Checks that need a value from the device, which a training loop can put off until its epoch ends.

Reading a value makes the host wait until the device has done all that is queued, and the device then waits in turn.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

# Under `optimistically`: for each device, whether all its conditions have held so far.
_postponed: ContextVar[dict[torch.device, Tensor] | None] = ContextVar("postponed", default=None)


def holds(condition: Tensor) -> bool:
    """The value of a boolean scalar that is nearly always true. Under `optimistically`, it is checked later."""
    postponed = _postponed.get()
    if postponed is None or condition.is_cpu:
        return bool(condition)
    earlier = postponed.get(condition.device)
    postponed[condition.device] = condition if earlier is None else earlier & condition
    return True


def is_optimistic(like: Tensor) -> bool:
    """Whether `holds` would put off a check of this tensor."""
    return _postponed.get() is not None and not like.is_cpu


def optimistically(work: Callable[[], Result], undo: Callable[[], None]) -> Result:
    """Run `work` as if every check held, and wait once, at its end.

    If one did not hold, `undo` must put back all that the work changed. The work then runs again with each check
    made in its place, so that it takes the exact fallback, or raises the error, that the check calls for.
    """
    postponed: dict[torch.device, Tensor] = {}
    token = _postponed.set(postponed)
    try:
        outcome = work()
    finally:
        _postponed.reset(token)
    if all(map(bool, postponed.values())):
        return outcome
    undo()
    return work()
