"""Opens a Zarr group for reading, and notices chunks that were cut short."""

import asyncio
from typing import Any
from weakref import WeakValueDictionary

import zarr
from zarr.abc.store import RangeByteRequest
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from cellsne.readers.io.files import File
from cellsne.readers.io.remote import recent

_BLOSC_LENGTH = slice(12, 16)
# Zarr runs all threads' requests in one event loop, where the second for a chunk awaits the first.
_fetching: WeakValueDictionary[Any, asyncio.Lock] = WeakValueDictionary()


class _LengthChecked(WrapperStore):
    """Blosc trusts the length in a chunk's header, and would decode whatever memory follows."""

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self._blosc_arrays: tuple[str, ...] = ()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        buffer = await self._store.get(key, prototype, byte_range)
        folder, _, name = key.rpartition("/")
        if buffer is None or byte_range is not None:
            return buffer
        if name in (".zarray", "zarr.json"):
            metadata = buffer.to_bytes()
            # A shard's index, or a checksum, already gives a cut chunk away.
            if b'"blosc"' in metadata and b'"crc32c"' not in metadata and folder:
                self._blosc_arrays += (f"{folder}/",)
        elif key.startswith(self._blosc_arrays) and not name.startswith("."):
            declared = int.from_bytes(buffer[_BLOSC_LENGTH].to_bytes(), "little")
            if len(buffer) < max(declared, _BLOSC_LENGTH.stop):
                raise EOFError(key)
        return buffer


class _Listed(WrapperStore):
    """Every block of cells opens the store anew, and neighbouring blocks share chunks.

    One listing says which keys there are, and under what version their content may be kept.
    """

    def __init__(self, file: File) -> None:
        fresh = {"use_listings_cache": False}
        super().__init__(FsspecStore.from_url(file.location, fresh, read_only=True))
        self._location, self._versions = file.location, file.versions

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key not in self._versions:
            return None
        size, mark = self._versions[key]
        name = self._location, key, size, mark or object(), repr(byte_range)
        async with _fetching.setdefault(name, asyncio.Lock()):
            if (content := recent.get(name)) is None:
                # Given no range, s3fs first asks for the size.
                whole = RangeByteRequest(0, size) if size else None
                if (buffer := await self._store.get(key, prototype, byte_range or whole)) is None:
                    raise FileNotFoundError(key)
                recent.put(name, content := buffer.to_bytes())
        return prototype.buffer.from_bytes(content)

    async def exists(self, key: str) -> bool:
        return key in self._versions


def open_zarr(file: File) -> zarr.Group:
    store = LocalStore(file.location, read_only=True) if file.is_local else _Listed(file)
    checked = _LengthChecked(store)
    # Consolidated metadata would hide whatever was added after it was written.
    return zarr.open_group(checked, mode="r", use_consolidated=False)
