"""Files on fsspec storage, whose bytes are fetched about once, however often they are opened."""

import io
import threading
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import Any

PAGE_BYTES = 2**17
_MOST_AHEAD_PAGES = 64
_KEPT_BYTES = 64 * 2**20
# Any of these changes when a file is written. Stores differ in which they have.
_MARKS = ("etag", "generation", "mtime", "modify", "lastmodified", "last_modified", "created")


class RecentBytes:
    """The most recently used pieces, for all threads."""

    def __init__(self, limit: int) -> None:
        self._pieces: OrderedDict[Hashable, bytes] = OrderedDict()
        self._free_bytes = limit
        self._guard = threading.Lock()

    def get(self, key: Hashable) -> bytes | None:
        with self._guard:
            if key in self._pieces:
                self._pieces.move_to_end(key)
            return self._pieces.get(key)

    def put(self, key: Hashable, piece: bytes) -> None:
        with self._guard:
            self._free_bytes += len(self._pieces.pop(key, b"")) - len(piece)
            self._pieces[key] = piece
            while self._free_bytes < 0:
                self._free_bytes += len(self._pieces.popitem(last=False)[1])


recent = RecentBytes(_KEPT_BYTES)


def facts_of(info: Mapping[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in info.items()}


def version_of(facts: Mapping[str, Any]) -> tuple[int, str | None]:
    """The size, and a mark that changes with the content, if the store has one."""
    return facts["size"], next((str(facts[mark]) for mark in _MARKS if facts.get(mark)), None)


class RemoteFile(io.RawIOBase):
    """Reads whole pages, and further ahead the longer it has been reading straight on."""

    def __init__(self, system: Any, path: str) -> None:
        self._system, self._path = system, path
        self._size, mark = version_of(facts_of(system.info(path)))
        # Pages of an unknown version serve this handle alone.
        self._identity = (system, path, self._size, mark or object())
        self._position = 0
        # The stretch of pages that were last fetched one after another.
        self._streak = range(0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(target), self._size)
        while self._position < stop:
            page, skip = divmod(self._position, PAGE_BYTES)
            content = recent.get((self._identity, page)) or self._fetch(page, stop)
            piece = memoryview(content)[skip : skip + stop - self._position]
            target[self._position - start :][: len(piece)] = piece
            self._position += len(piece)
        return self._position - start

    def _fetch(self, first: int, needed: int) -> bytes:
        """The pages from `first` that are not kept, in one request."""
        begun = self._streak.start if first == self._streak.stop else first
        ahead = min((first - begun) // 2, _MOST_AHEAD_PAGES)
        last = max(first + ahead, (needed - 1) // PAGE_BYTES)
        kept = (n for n in range(first + 1, last + 1) if recent.get((self._identity, n)))
        end = next(kept, last + 1)
        start, stop = first * PAGE_BYTES, min(end * PAGE_BYTES, self._size)
        content = self._system.cat_file(self._path, start=start, end=stop)
        if len(content) != stop - start:
            raise EOFError
        for page in range(first, -(-stop // PAGE_BYTES)):
            offset = page * PAGE_BYTES - start
            recent.put((self._identity, page), content[offset : offset + PAGE_BYTES])
        self._streak = range(begun, end)
        return content
