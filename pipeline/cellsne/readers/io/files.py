"""Files on a disk, on the web or on any fsspec storage, read through their compression."""

import bz2
import errno
import io
import lzma
import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from isal import igzip

from cellsne.core import downloads
from cellsne.core.locations import Location, Url, below, is_url, is_web, parse
from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.io.remote import RemoteFile, facts_of, version_of

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": igzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_LITTER = ".DS_Store"
_MACHINE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.EROFS, errno.EFBIG)


class MissingInput(InputError):
    """A file that is not where it was said to be."""


@dataclass(frozen=True)
class File:
    """A file or folder. `name` is what messages call it: it has slashes, and never credentials."""

    location: str
    name: str

    @classmethod
    def at(cls, location: "str | os.PathLike[str]") -> "File":
        text, place = os.fspath(location), parse(location)
        if is_web(text):
            copy, link = downloads.local_copy(text), downloads.shown(text)
            # A link such as .../download/?acc=GSE1 does not end in its file's name.
            is_named = link.endswith(f"/{copy.name}")
            return cls(str(copy), link if is_named else f"{link.split('/')[2]}/{copy.name}")
        if isinstance(place, Url):
            return cls(str(place), _without_secrets(text).rstrip("/"))
        name = (str(place) if is_url(text) else text).replace(os.sep, "/")
        return cls(str(place.expanduser().absolute()), name.rstrip("/") or "/")

    @property
    def place(self) -> Location:
        return parse(self.location)

    @property
    def is_local(self) -> bool:
        return not is_url(self.location)

    @property
    def is_download(self) -> bool:
        return downloads.is_download(self.location)

    @cached_property
    def versions(self) -> dict[str, tuple[int, str | None]]:
        """The size and version of each file below a folder, when this object first looked."""
        return {file.path_in(self): version_of(facts) for file, facts in self.contents().items()}

    @property
    def basename(self) -> str:
        return posixpath.basename(self.name)

    @property
    def parent(self) -> "File":
        return File(str(self.place.parent), posixpath.dirname(self.name))

    def child(self, name: str) -> "File":
        return File(str(self.place / name), posixpath.join(self.name, name))

    def path_in(self, folder: "File") -> str:
        return below(self.place, folder.place)

    def storage(self) -> tuple[Any, str]:
        """The fsspec file system, and the path within it."""
        from fsspec.core import url_to_fs

        if self.location.startswith("ftp://"):
            from cellsne.readers.io.ftp import ftp_storage

            return ftp_storage(self.location)
        try:
            return url_to_fs(self.location, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{self.name} is on a kind of storage that cannot be reached: {error}",
                "For S3, install the extra cellsne[s3]; else the fsspec package for that storage.",
            ) from None

    def is_folder(self) -> bool:
        if self.is_local:
            return Path(self.location).is_dir()
        system, path = self.storage()
        return system.isdir(path)

    def size(self) -> int:
        if self.is_local:
            return Path(self.location).stat().st_size
        system, path = self.storage()
        return system.size(path)

    def listing(self) -> tuple[list["File"], list["File"]]:
        """The files and the folders in a folder, each sorted by name."""
        if self.is_local:
            entries = [(path.name, path.is_dir()) for path in Path(self.location).iterdir()]
        else:
            system, path = self.storage()
            entries = [
                (posixpath.basename(entry["name"].rstrip("/")), entry["type"] == "directory")
                for entry in system.ls(path, detail=True)
                if entry["name"].rstrip("/") != path
            ]
        entries.sort()
        return (
            [self.child(name) for name, is_folder in entries if not is_folder],
            [self.child(name) for name, is_folder in entries if is_folder],
        )

    def contents(self) -> dict["File", dict[str, Any]]:
        """Every file below a folder, or a file itself, with what its storage says of it.

        In a fixed order: a folder's files, and then its folders. A store is listed, since it would
        take a request to ask about each file.
        """
        if self.is_local:
            if self.is_folder():
                files, folders = self.listing()
                parts = (each.contents().items() for each in [*files, *folders])
                return dict(item for part in parts for item in part if item[0].basename != _LITTER)
            status = Path(self.location).stat()
            return {self: {"size": status.st_size, "mtime": status.st_mtime_ns}}
        system, path = self.storage()
        if (own := system.info(path))["type"] != "directory":
            return {self: facts_of(own)}
        found = system.find(path, detail=True)
        # Some tools mark a folder by an empty object whose name ends in a slash.
        names = [name for name in found if not name.endswith(("/", f"/{_LITTER}"))]
        names.sort(key=lambda name: [*name.split("/")[:-1], "", name])
        return {self.child(name[len(path) :].lstrip("/")): facts_of(found[name]) for name in names}

    def stamp(self) -> Any:
        """A value that changes when a file here is written, and that is quick to read."""
        with reading(self.name), suppress(FileNotFoundError):
            return {file.location: version_of(facts) for file, facts in self.contents().items()}
        return None

    def open(self) -> IO[bytes]:
        """The bytes as they are stored."""
        if not self.is_local:
            return io.BufferedReader(RemoteFile(*self.storage()))
        local = Path(self.location)
        if local.exists() and not local.is_file():
            raise InputError(
                f"{self.name} is not a regular file, and an input is read more than once.",
                "Save it as a file and give that.",
            )
        return local.open("rb")

    def is_compressed(self) -> bool:
        with self.open() as stored:
            return stored.read(8).startswith(tuple(_DECOMPRESSORS))

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """The content, decompressed whatever the name says."""
        with ExitStack() as stack:
            stored = stack.enter_context(self.open())
            content: Any = stored
            start = stored.read(8)
            stored.seek(0)
            # Twice, because some servers compress a .gz file again on the way.
            for _ in range(2):
                for magic, decompress in _DECOMPRESSORS.items():
                    if start.startswith(magic):
                        inflating = _Inflating(decompress(content), stored, self.name)
                        content = stack.enter_context(io.BufferedReader(inflating))
                        start = content.peek(8)
                        break
            yield content

    def head(self, size: int) -> bytes:
        with self.stream() as content:
            return content.read(size)


class _Inflating(io.RawIOBase):
    """A decompressed stream that stops at the limit on expansion."""

    def __init__(self, content: IO[bytes], stored: IO[bytes], name: str) -> None:
        self._content, self._stored, self._name = content, stored, name
        self._unpacked = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._content.readinto(buffer)  # type: ignore[attr-defined]
        self._unpacked += count
        limits.check_expansion(self._name, self._stored.tell(), self._unpacked)
        return count


def _without_secrets(text: str) -> str:
    """Drop the user, password and query of every URL in a text."""
    return re.sub(r"(://[^\s?]*)\?\S*", r"\1", re.sub(r"://[^/\s]*@", "://", text))


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into a message that names the file.

    HDF5, Zarr and the decompressors raise nearly every built-in exception on damaged bytes.
    """
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except FileNotFoundError:
        raise MissingInput(f"{name} does not exist.", "Check the path.") from None
    except PermissionError:
        raise InputError(f"{name} may not be read.", "Check its permissions.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _MACHINE_FAULTS:
            raise
        detail = _without_secrets(str(error)).strip("'\"") or type(error).__name__
        if isinstance(error, EOFError) or "truncated" in detail:
            raise InputError(
                f"{name} is truncated: it ends before its data do.", "Download or copy it again."
            ) from error
        remote = "Check the connection and the credentials, and run the same command again."
        remedy = remote if is_url(name) and not is_web(name) else limits.DAMAGED
        raise InputError(f"{name} cannot be read: {detail[:300]}", remedy) from error
