"""A folder on a local disk or on fsspec storage, through the few operations that both have.

There is no rename here, because object stores have none. What both offer is a file that appears
whole or not at all.
"""

import errno
import os
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

from cellsne.core import downloads
from cellsne.core.locations import Url, is_url, is_web, parse, redact
from cellsne.errors import InputError

Buffer = bytes | memoryview
T = TypeVar("T")
# IOV_MAX, on Linux and macOS.
_BUFFERS_A_CALL = 1024


class StorageError(Exception):
    """The storage failed. What was stored before is still good."""


def is_partial(name: str) -> bool:
    """Whether a file is still being written, or its writer was killed."""
    return re.search(r"(^|/)\.[0-9a-f]{12}\.partial[^/]*$", name) is not None


def locate(location: "str | os.PathLike[str]") -> str:
    """An absolute path or a URL, which means the same to every process."""
    text = os.fspath(location)
    if is_web(text):
        return downloads.recordable(text)
    if redact(text) != text:
        raise InputError(
            f"{redact(text)} was given with credentials, which would end up in the run folder.",
            "Leave them out of the URL: set them in the environment, or in fsspec's configuration.",
        )
    if isinstance(place := parse(text), Url):
        return str(place)
    # Links are kept as typed: the name of a link is often the name of a sample.
    return os.path.abspath(place.expanduser())


def open_parent(location: str) -> "tuple[Storage, str]":
    """The folder that holds a file, and the file's name."""
    place = parse(open_storage(location).root)
    return open_storage(str(place.parent)), place.name


def open_storage(location: "str | os.PathLike[str]") -> "Storage":
    if is_web(text := os.fspath(location)):
        raise InputError(
            f"{downloads.shown(text)} is a link to the web, which can only be an input.",
            "Give a path, or a URL of a store such as s3://.",
        )
    root = locate(text)
    return RemoteStorage(root) if is_url(root) else Storage(root)


@dataclass(frozen=True)
class Storage:
    """A local or mounted folder. Names are relative, with slashes.

    A missing file raises FileNotFoundError, and any other failure StorageError.
    """

    root: str

    def __str__(self) -> str:
        return self.root

    @property
    def local(self) -> Path | None:
        return Path(self.root)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        with self._explained("read", name), self._found(name, _open) as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def read_into(self, name: str, start: int, buffers: Sequence[memoryview]) -> bool:
        """Fill the buffers in turn. False if the file ends first."""
        if hasattr(os, "preadv") and len(buffers) <= _BUFFERS_A_CALL:
            # This copies nothing while it holds the GIL. Any trouble is left to `read`.
            with suppress(OSError):
                file = os.open(f"{self.root}/{name}", os.O_RDONLY)
                try:
                    if os.preadv(file, buffers, start) == sum(map(len, buffers)):
                        return True
                finally:
                    os.close(file)
        return self._read_and_copy(name, start, buffers)

    def _read_and_copy(self, name: str, start: int, buffers: Sequence[memoryview]) -> bool:
        size = sum(map(len, buffers))
        content = memoryview(self.read(name, start, start + size))
        if len(content) < size:
            return False
        for buffer in buffers:
            buffer[:], content = content[: len(buffer)], content[len(buffer) :]
        return True

    def write(self, name: str, pieces: Iterable[Buffer]) -> None:
        with self._explained("write", name), self._replacing(name) as partial:  # noqa: SIM117
            with open(partial, "wb") as file:
                file.writelines(pieces)

    def create(self, name: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several callers, one alone gets True."""
        with self._explained("write", name):
            path = Path(self.root, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with path.open("xb") as file:
                    file.write(content)
            except FileExistsError:
                return False
            except OSError:
                path.unlink(missing_ok=True)
                raise
            return True

    @contextmanager
    def publishing(self, name: str) -> Iterator[Path]:
        """A local path for another library to write, which then becomes the file `name`."""
        with self._explained("write", name), self._replacing(name) as partial:
            yield Path(partial)

    def exists(self, name: str) -> bool:
        with suppress(FileNotFoundError), self._explained("read", name):
            return bool(self._found(name, Path.stat))
        return False

    def size(self, name: str) -> int:
        with self._explained("read", name):
            return self._found(name, Path.stat).st_size

    def stamp(self, name: str) -> Any:
        """A value that changes when the file is written."""
        with self._explained("read", name):
            status = self._found(name, Path.stat)
            return status.st_size, status.st_mtime_ns

    def children(self, name: str = "") -> list[str]:
        """The names in a folder; none if it does not exist."""
        with suppress(FileNotFoundError), self._explained("list", name):
            return sorted(self._found(name, os.listdir))
        return []

    def sizes(self, name: str = "") -> dict[str, int]:
        """The size of every file under a folder."""
        found = {}
        for folder, _, files in os.walk(Path(self.root, name)) if self.exists(name) else ():
            within = "".join(f"{part}/" for part in Path(folder).relative_to(self.root).parts)
            for file in files:
                with suppress(FileNotFoundError):
                    found[f"{within}{file}"] = os.lstat(f"{folder}/{file}").st_size
        return found

    def remove(self, name: str) -> None:
        """Delete a file or a folder, if it is there. Links are not followed."""
        path = Path(self.root, name)
        with suppress(FileNotFoundError), self._explained("delete", name):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    def remove_on_threads(self, name: str, threads: int) -> None:
        """Deletes a folder of large files, each of which takes the system a while."""
        if self.local and not (self.local / name).is_symlink():
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(self.remove, self.sizes(name)))
        self.remove(name)

    def move(self, name: str, new: str) -> None:
        """Renames a file. An object store copies and then deletes, so both may briefly exist."""
        with self._explained("write", new):
            _replace(f"{self.root}/{name}", f"{self.root}/{new}")

    def copy_folder(self, name: str, new: str) -> None:
        """The deepest files first, so that no record appears before the files that it describes."""
        # A rename onto another link to the same file would leave both in place.
        self.remove(new)
        for file in sorted(self.sizes(name), key=lambda file: -file.count("/")):
            if not is_partial(file):
                self._copy(file, new + file.removeprefix(name))

    def _copy(self, name: str, new: str) -> None:
        """Copies by a hard link if it can, which is safe since no file is written in place."""
        with self._explained("write", new), self._replacing(new) as partial:
            try:
                os.link(f"{self.root}/{name}", partial)
            except OSError:
                shutil.copyfile(f"{self.root}/{name}", partial)

    def _found(self, name: str, use: Callable[[Path], T]) -> T:
        """NFS remembers for a minute that a file was absent, though another host has written it.

        Opening a folder makes the client check it with the server, and forget what is out of date.
        """
        path = Path(self.root, name)
        try:
            return use(path)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
        # From the run folder's own parent down, since any level may be new.
        for folder in reversed(path.parents[: len(Path(name).parts) + 1]):
            with suppress(PermissionError):
                os.scandir(folder).close()
        return use(path)

    @contextmanager
    def _replacing(self, name: str) -> Iterator[str]:
        """Paths stay text here: a run writes many small files, and pathlib holds the GIL."""
        folder = os.path.dirname(path := f"{self.root}/{name}")
        if not os.path.isdir(folder):
            os.makedirs(folder, exist_ok=True)
        # The suffix stays last, since writers choose the format by it.
        partial = f"{folder}/.{os.urandom(6).hex()}.partial{os.path.splitext(path)[1]}"
        try:
            yield partial
            _replace(partial, path)
        except BaseException:
            Path(partial).unlink(missing_ok=True)
            raise

    @contextmanager
    def _explained(self, action: str, name: str) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, NotADirectoryError) as error:
            if action != "write":
                raise FileNotFoundError(errno.ENOENT, "No such file", f"{self}/{name}") from None
            raise self._failure(action, name, error) from error
        except OSError as error:
            raise self._failure(action, name, error) from error

    def _failure(self, action: str, name: str, error: Exception) -> StorageError:
        if is_disk_full(error):
            return StorageError(
                f"The disk that holds {self} is full, or your quota on it is used up.\n"
                "Free some space, then run the same command again: finished work is kept."
            )
        reason = redact(getattr(error, "strerror", None) or str(error))
        return StorageError(
            f"Could not {action} {self}/{name}: {reason}\n"
            "Once the storage is in order, run the same command again: finished work is kept."
        )


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def _replace(source: str, target: str) -> None:
    """Windows refuses while a reader, or a virus scanner, has either file open."""
    for pause in (0.01, 0.1, 0.5, 2) if os.name == "nt" else ():
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(pause)
    os.replace(source, target)


def is_disk_full(error: BaseException) -> bool:
    full = (errno.ENOSPC, errno.EDQUOT)
    # HDF5 gives the reason only in the text of its errors.
    return getattr(error, "errno", None) in full or any(os.strerror(n) in str(error) for n in full)


class RemoteStorage(Storage):
    """A prefix on fsspec storage. Credentials come from the environment of each process."""

    @property
    def local(self) -> None:
        return None

    def read(self, name: str, start: int = 0, stop: int | None = None) -> bytes:
        with self._request("read", name) as (fs, path):
            try:
                return fs.cat_file(path, start=start or None, end=stop)
            except OSError as error:
                # S3 refuses a range that begins past the end, where a disk gives nothing.
                if error.errno == errno.EINVAL and fs.size(path) <= start:
                    return b""
                raise

    def read_into(self, name: str, start: int, buffers: Sequence[memoryview]) -> bool:
        return self._read_and_copy(name, start, buffers)

    def write(self, name: str, pieces: Iterable[Buffer]) -> None:
        with self._request("write", name) as (fs, path):
            fs.pipe_file(path, b"".join(pieces))

    def create(self, name: str, content: bytes) -> bool:
        with self._request("write", name) as (fs, path):
            try:
                fs.pipe_file(path, content, mode="create")
            except FileExistsError:
                # A request that is retried after it succeeded finds its own file.
                return fs.cat_file(path) == content
            return True

    @contextmanager
    def publishing(self, name: str) -> Iterator[Path]:
        from tempfile import TemporaryDirectory

        with TemporaryDirectory(prefix="cellsne-") as folder:
            staged = Path(folder, Path(name).name)
            yield staged
            with self._request("write", name) as (fs, path):
                fs.put_file(str(staged), path)

    def exists(self, name: str) -> bool:
        # `fs.exists` would also answer False when the request fails.
        with suppress(FileNotFoundError), self._request("read", name) as (fs, path):
            return bool(fs.info(path))
        return False

    def size(self, name: str) -> int:
        with self._request("read", name) as (fs, path):
            return fs.size(path)

    def stamp(self, name: str) -> Any:
        with self._request("read", name) as (fs, path):
            info = fs.info(path)
        return [info.get(fact) for fact in ("size", "ETag", "etag", "mtime")]

    def children(self, name: str = "") -> list[str]:
        with suppress(FileNotFoundError), self._request("list", name) as (fs, path):
            entries = {entry.rstrip("/") for entry in fs.ls(path, detail=False)} - {path}
            return sorted(entry.rpartition("/")[2] for entry in entries)
        return []

    def sizes(self, name: str = "") -> dict[str, int]:
        with self._request("list", name) as (fs, path):
            found = fs.find(path, detail=True)
        return {(name + file[len(path) :]).lstrip("/"): found[file]["size"] for file in found}

    def remove(self, name: str) -> None:
        # Files are named one by one, since `recursive` would read the path as a pattern.
        with suppress(FileNotFoundError), self._request("delete", name) as (fs, path):
            for file in fs.find(path):
                fs.rm_file(file)

    def move(self, name: str, new: str) -> None:
        self._copy(name, new)
        with self._request("delete", name) as (fs, path):
            fs.rm_file(path)

    def _copy(self, name: str, new: str) -> None:
        with self._request("write", new) as (fs, path):
            fs.cp_file(path.removesuffix(new) + name, path)

    @contextmanager
    def _request(self, action: str, name: str) -> Iterator[tuple[Any, str]]:
        from fsspec.core import url_to_fs

        try:
            # Other processes write here too, so a cached listing would be wrong.
            fs, root = url_to_fs(self.root, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{self}: this kind of storage cannot be used here ({redact(str(error))}).",
                "For s3://, install cellsne with its s3 extra; for others, their fsspec package.",
            ) from None
        try:
            yield fs, f"{root}/{name}".rstrip("/")
        except Exception as error:
            if isinstance(error, FileNotFoundError) and action != "write":
                raise
            # Each backend has exceptions of its own, and they may quote the request.
            raise self._failure(action, name, error) from None
