"""Reading ahead and writing behind. The threads are daemons, since either may wait on a pipe for ever."""

import threading
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty, Queue
from typing import Generic, TypeVar

Item = TypeVar("Item")

# How many items or tasks may wait between two threads.
_DEPTH = 2


@dataclass
class _Delivery(Generic[Item]):
    """An item on its way between threads. The wrapper tells it from an error, and from the None that ends them."""

    item: Item


def ahead(items: Iterable[Item]) -> Generator[Item, None, None]:
    """The items, each made on another thread while the caller works on the one before."""
    waiting: Queue[_Delivery[Item] | BaseException | None] = Queue(_DEPTH)
    is_abandoned = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                waiting.put(_Delivery(item))
                if is_abandoned.is_set():
                    return
            waiting.put(None)
        except BaseException as error:
            waiting.put(error)

    threading.Thread(target=produce, name="torchhmm-reader", daemon=True).start()
    try:
        while message := waiting.get():
            if isinstance(message, BaseException):
                raise message
            yield message.item
    finally:
        is_abandoned.set()
        # Making room wakes the thread if it is waiting to put an item, so that it can stop.
        with suppress(Empty):
            while True:
                waiting.get_nowait()


class Behind:
    """Runs tasks in order on another thread. After one fails the rest are dropped, and the next call raises."""

    def __init__(self, depth: int = _DEPTH) -> None:
        self._waiting: Queue[Callable[[], object] | None] = Queue(depth)
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._consume, name="torchhmm-writer", daemon=True)
        self._thread.start()

    def submit(self, task: Callable[[], object]) -> None:
        if self._failure is not None:
            raise self._failure
        self._waiting.put(task)

    def finish(self) -> None:
        """Wait for every task, and raise the error of any that failed."""
        self._waiting.put(None)
        self._thread.join()
        if self._failure is not None:
            raise self._failure

    def _consume(self) -> None:
        while task := self._waiting.get():
            try:
                if self._failure is None:
                    task()
            except BaseException as error:
                self._failure = error
