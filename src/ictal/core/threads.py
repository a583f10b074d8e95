"""Threads for NumPy's work and for reading files, which both let other threads run."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    """Return how many cores to use: `OMP_NUM_THREADS` if it is set, and otherwise all."""
    if (given := os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()).isdecimal():
        return max(int(given), 1)
    import joblib

    return joblib.cpu_count()


@dataclass(frozen=True)
class Threads:
    """Threads that work ahead of their caller. With none, the caller works when it must."""

    _pool: ThreadPoolExecutor | None = None
    lead: int = 0
    """How many results to have under way beyond the one that is needed."""

    def start(self, function: Callable[[T], R], item: T) -> Callable[[], R]:
        """Begin a call, and return a function that gives its result or raises its error."""
        if self._pool:
            return self._pool.submit(function, item).result
        return cache(partial(function, item))

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Yield each item's result, in order. One thread also makes the calls in order."""
        waiting = deque[Callable[[], R]]()
        for item in items:
            waiting.append(self.start(function, item))
            if len(waiting) > self.lead:
                yield waiting.popleft()()
        while waiting:
            yield waiting.popleft()()


@contextmanager
def threads(count: int) -> Iterator[Threads]:
    """Yield some threads. At the end, the calls that have not begun are dropped."""
    if not count:
        yield Threads()
        return
    pool = ThreadPoolExecutor(count, "ictal")
    try:
        yield Threads(pool, 2 * count)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def on_cores(count: int) -> Iterator[Threads]:
    """Yield a thread for each of some cores, and keep BLAS from starting more of its own."""
    if count < 2:
        yield Threads()
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"), threads(count) as found:
        yield found
