"""Blocks that one thread takes in order, made ahead of it by others."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from cellsne.core.machine import usable_cores

T = TypeVar("T")
R = TypeVar("R")

# More would cost memory, and the one taker could not keep up with them.
_MOST_THREADS = 4


def made_ahead(make: Callable[[T], R], items: Iterable[T], threads: int | None) -> Iterator[R]:
    """`map(make, items)`, with at most one result waiting for each thread."""
    threads = min(threads or usable_cores(), _MOST_THREADS)
    if threads == 1:
        yield from map(make, items)
        return
    with ThreadPoolExecutor(threads, thread_name_prefix="cellsne") as pool:
        ahead: deque[Future[R]] = deque()
        for item in items:
            ahead.append(pool.submit(make, item))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
