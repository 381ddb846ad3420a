"""glibc's heaps. Freed memory counts against a budget, but is quicker to use again than new."""

import ctypes
import sys

# Each thread otherwise gets a heap, which keeps up to 64 MiB that no call can release. Arrays are
# allocated under the GIL, so sharing one costs no time.
ONE_HEAP = "MALLOC_ARENA_MAX", "1"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def use_one_heap() -> None:
    """What `ONE_HEAP` does in the environment, for the threads that this process starts later."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def reuse_freed_memory() -> None:
    """Keeps the memory of a block's arrays for the next block, for the rest of the process.

    The system clears each page that it hands out, which takes as long as reading the block.
    """
    use_one_heap()
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, 512 << 20)
    # Before version 2.35, glibc refuses the second.
    for largest in (32 << 20, 128 << 20):
        _call_glibc("mallopt", _M_MMAP_THRESHOLD, largest)


def release_freed_memory() -> None:
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
