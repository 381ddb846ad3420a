"""The file under an HDF5 writer: it survives a full disk, and writes large arrays on threads."""

import io
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

_MOST_THREADS = 4
# Of one write on a thread.
_SPAN_BYTES = 4 * 2**20
# Of those that have yet to end. They keep their arrays in memory.
_MOST_SPANS = 8


@dataclass
class _Span:
    """Bytes `first` to `last` of an array, which go to `position` in the file."""

    position: int
    first: int
    last: int

    @property
    def end(self) -> int:
        return self.position + self.last - self.first


class GuardedFile(io.FileIO):
    """Hides a failed write from HDF5, which would crash as it closes the file.

    What could not be written is kept in memory, in case HDF5 reads it back, until `check` raises.
    """

    def __init__(self, path: Path, threads: int = 1) -> None:
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []
        # Where HDF5 takes the file to be, and where it is, if that is known.
        self._position, self._actual = 0, -1
        self._pool = None
        if threads > 1 and hasattr(os, "pwrite"):
            self._pool = ThreadPoolExecutor(min(threads, _MOST_THREADS), "cellsne")
        # The array that HDF5 is storing, its spans so far, and the writes that threads have begun.
        self._lent = np.empty(0, np.uint8)
        self._spans: list[_Span] = []
        self._begun: deque[tuple[_Span, Future[None]]] = deque()
        super().__init__(path, "w+")

    def check(self) -> None:
        if self._failure:
            raise self._failure

    @contextmanager
    def storing(self, values: np.ndarray) -> Iterator[None]:
        """What HDF5 writes straight from `values` is written later, so they must not change."""
        if self._pool and values.flags.c_contiguous:
            self._lent = values.reshape(-1).view(np.uint8)
        try:
            yield
        finally:
            self._begin_spans()
            self._lent = np.empty(0, np.uint8)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Only noted. After each system call this thread may have to wait for the GIL."""
        if whence == io.SEEK_END:
            self._finish_spans()
            offset = self._actual = super().seek(offset, whence)
        self._position = offset + self._position * (whence == io.SEEK_CUR)
        return self._position

    def tell(self) -> int:
        return self._position

    def write(self, buffer: Any) -> int:
        data, start = memoryview(buffer).cast("B"), self._position
        self._position = end = start + len(data)
        waiting = [*self._spans, *(span for span, _ in self._begun)]
        if any(span.position < end and start < span.end for span in waiting):
            self._finish_spans()
        first = np.frombuffer(data, np.uint8).ctypes.data - self._lent.ctypes.data
        if not 0 <= first < first + len(data) <= len(self._lent):
            self._write_now(start, data)
        elif (
            self._spans
            and ((span := self._spans[-1]).end, span.last) == (start, first)
            and span.last - span.first < _SPAN_BYTES
        ):
            span.last += len(data)
        else:
            self._spans.append(_Span(start, first, first + len(data)))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        self._finish_spans()
        target, start = memoryview(buffer).cast("B"), self._position
        super().seek(start)
        count = super().readinto(target) or 0
        self._position, self._actual = start + len(target), start + count
        target[count:] = bytes(len(target) - count)
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(target), offset + len(data))
            if low < high:
                target[low - start : high - start] = data[low - offset : high - offset]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        self._finish_spans()
        self._actual = -1
        try:
            return super().truncate(self._position if size is None else size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def close(self) -> None:
        try:
            self._finish_spans()
        finally:
            if self._pool:
                self._pool.shutdown()
            super().close()

    def _write_now(self, start: int, data: memoryview) -> None:
        done = 0
        try:
            while done < len(data) and not self._failure:
                if self._actual != start + done:
                    super().seek(start + done)
                done += super().write(data[done:])
                self._actual = start + done
        except OSError as error:
            self._failure = error.with_traceback(None)
        if self._failure:
            self._unwritten.append((start, bytes(data)))

    def _write_span(self, position: int, data: np.ndarray) -> None:
        try:
            while len(data) and not self._failure:
                done = os.pwrite(self.fileno(), data.data, position)
                position, data = position + done, data[done:]
        except OSError as error:
            self._failure = error.with_traceback(None)

    def _begin_spans(self) -> None:
        spans, self._spans = self._spans, []
        for span in spans:
            assert self._pool is not None
            if len(self._begun) == _MOST_SPANS:
                self._begun.popleft()[1].result()
            data = self._lent[span.first : span.last]
            self._begun.append((span, self._pool.submit(self._write_span, span.position, data)))

    def _finish_spans(self) -> None:
        self._begin_spans()
        while self._begun:
            self._begun.popleft()[1].result()
