"""Grouping a stream of items under a budget, and halving a group that the device cannot hold."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_BUDGET_GROWTH = 4
_OUT_OF_MEMORY_WORDINGS = ("out of memory", "can't allocate memory")


def in_batches(
    items: Iterable[Item], size_of: Callable[[Item], int], budget: int, first_budget: int | None = None
) -> Iterator[list[Item]]:
    """Group items in order. A batch ends with the item that fills the budget.

    With `first_budget`, the budget starts at that, and grows fourfold after each batch until it is `budget`.
    """
    batch: list[Item] = []
    size = 0
    batch_budget = first_budget or budget
    for item in items:
        batch.append(item)
        # Empty items count too, or a stream of them would be one batch.
        size += size_of(item) + 1
        if size >= batch_budget:
            yield batch
            batch = []
            size = 0
            batch_budget = min(_BUDGET_GROWTH * batch_budget, budget)
    if batch:
        yield batch


def is_out_of_memory(error: BaseException) -> bool:
    if not isinstance(error, RuntimeError):
        return isinstance(error, MemoryError)
    # Torch has a class for this on CUDA, but on the CPU and on MPS only a RuntimeError's wording.
    if type(error).__name__ == "OutOfMemoryError":
        return True
    return any(wording in str(error) for wording in _OUT_OF_MEMORY_WORDINGS)


def lazily(
    answer: Callable[[list[Item]], Sequence[Result]], items: Iterable[Item], size_of: Callable[[Item], int], budget: int
) -> Iterator[Result]:
    """`answer`'s result for each item, in order. The first batches are small, so that the first results come soon.

    A batch for which memory runs out is answered in halves.
    """
    for batch in in_batches(items, size_of, budget, first_budget=1):
        unanswered = [batch]  # a stack, with the earliest part on top
        while unanswered:
            part = unanswered.pop()
            try:
                results = answer(part)
            except (MemoryError, RuntimeError) as error:
                if len(part) == 1 or not is_out_of_memory(error):
                    raise
                middle = len(part) // 2
                unanswered += [part[middle:], part[:middle]]
            else:
                yield from results
