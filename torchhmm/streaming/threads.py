"""Reading ahead and writing behind. The threads are daemons, since either may wait on a pipe for ever."""

import threading
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from queue import Empty, Queue
from typing import Any, TypeVar

Item = TypeVar("Item")

_DEPTH = 2


def ahead(items: Iterable[Item]) -> Generator[Item, None, None]:
    """The items, each made on another thread while the caller works on the one before."""
    waiting: Queue[tuple[Any, ...] | BaseException] = Queue(_DEPTH)
    is_abandoned = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                waiting.put((item,))
                if is_abandoned.is_set():
                    return
            waiting.put(())
        except BaseException as error:
            waiting.put(error)

    threading.Thread(target=produce, name="torchhmm-reader", daemon=True).start()
    try:
        while message := waiting.get():
            if isinstance(message, BaseException):
                raise message
            yield message[0]
    finally:
        is_abandoned.set()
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
