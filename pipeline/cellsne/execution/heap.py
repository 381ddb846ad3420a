"""glibc's heaps, which keep freed memory that would count against the budget."""

import ctypes
import sys

# Each thread otherwise gets a heap, which keeps up to 64 MiB that no call can release. Arrays are
# allocated under the GIL, so sharing one costs no time.
ONE_HEAP = "MALLOC_ARENA_MAX", "1"
_M_ARENA_MAX = -8


def use_one_heap() -> None:
    """What `ONE_HEAP` does in the environment, for the threads that this process starts later."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def release_freed_memory() -> None:
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
