"""Grouping a stream of items under a budget, and halving a group that the device cannot hold."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_batches(
    items: Iterable[Item], size_of: Callable[[Item], int], budget: int, first_budget: int | None = None
) -> Iterator[list[Item]]:
    """Each ends with the item that fills the budget. From `first_budget`, it grows fourfold at each batch."""
    batch, size, allowed = [], 0, first_budget or budget
    for item in items:
        batch.append(item)
        # Empty items count too, or a stream of them would be one batch.
        size += size_of(item) + 1
        if size >= allowed:
            yield batch
            batch, size, allowed = [], 0, min(4 * allowed, budget)
    if batch:
        yield batch


def is_out_of_memory(error: BaseException) -> bool:
    # Torch has a class for this on CUDA, but on the CPU and on MPS only a RuntimeError's wording.
    signs = ("out of memory", "can't allocate memory")
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError)
        and (type(error).__name__ == "OutOfMemoryError" or any(sign in str(error) for sign in signs))
    )


def lazily(
    answer: Callable[[list[Item]], Sequence[Result]], items: Iterable[Item], size_of: Callable[[Item], int], budget: int
) -> Iterator[Result]:
    """`answer`'s result for each item, in order. The first batches are small, so that the first results come soon."""
    for batch in in_batches(items, size_of, budget, first_budget=1):
        waiting = [batch]
        while waiting:
            batch = waiting.pop()
            try:
                results = answer(batch)
            except (MemoryError, RuntimeError) as error:
                if len(batch) == 1 or not is_out_of_memory(error):
                    raise
                waiting += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
            else:
                yield from results
