"""glibc's heaps. Freed memory counts against a budget, but is quicker to use again than new."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Each thread otherwise gets a heap, which keeps up to 64 MiB that no call can release. Arrays are
# allocated under the GIL, so sharing one costs no time.
ONE_HEAP = "MALLOC_ARENA_MAX", "1"
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8
_MIB = 2**20


def use_one_heap() -> None:
    """What `ONE_HEAP` does in the environment, for the threads that this process starts later."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Keeps the memory of one block's arrays for the next block's.

    The system clears each page that it hands out, which takes as long as reading the block.
    """
    _set_limits(mapped=128 * _MIB, trimmed=512 * _MIB, padding=64 * _MIB)
    try:
        yield
    finally:
        # These cannot be read back. They are where glibc's own tuning ends once arrays are freed.
        _set_limits(mapped=32 * _MIB, trimmed=64 * _MIB, padding=_MIB // 8)
        release_freed_memory()


def _set_limits(mapped: int, trimmed: int, padding: int) -> None:
    # Before version 2.35, glibc refuses more than the first.
    for size in (32 * _MIB, mapped):
        _call_glibc("mallopt", _M_MMAP_THRESHOLD, size)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, trimmed)
    _call_glibc("mallopt", _M_TOP_PAD, padding)


def release_freed_memory() -> None:
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
