"""Unpacks tar and zip archives into the scratch folder, and nowhere else."""

import shutil
import stat
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.contract import Format, Probe
from cellsne.readers.dataset import Context
from cellsne.readers.io.files import File, reading

_COPY_BYTES = 2**20
# Large, and never part of a count matrix.
_SKIPPED = (".bam", ".bai", ".cram", ".fastq.gz", ".fq.gz", ".cloupe", ".bus")


def inflate(file: File, context: Context) -> File:
    """The file itself, or a decompressed copy: HDF5 and zip are read by seeking."""
    if not file.is_compressed():
        return file
    path = context.new_file()
    with file.stream() as content, path.open("wb") as copy:
        shutil.copyfileobj(content, copy, _COPY_BYTES)
    return File(str(path), file.name)


def _unpack(file: File, context: Context) -> File:
    """A folder of the archive's regular files. Links are never made, so none can be followed."""
    folder = Path(tempfile.mkdtemp(dir=context.scratch))
    with reading(file.name):
        is_zip = file.head(2) == b"PK" and not file.head(262).endswith(b"ustar")
        members = _zip_members(inflate(file, context)) if is_zip else _tar_members(file)
        packed, unpacked = file.size(), 0
        for count, (name, size, content) in enumerate(members, 1):
            unpacked += size
            limits.check_expansion(file.name, packed, unpacked)
            if count > limits.MAX_ARCHIVE_MEMBERS:
                raise InputError(
                    f"{file.name} holds more than the limit of "
                    f"{limits.MAX_ARCHIVE_MEMBERS:,} files.",
                    "Unpack it, and give the folder.",
                )
            path = PurePosixPath(name.replace("\\", "/"))
            if path.is_absolute() or ".." in path.parts or ":" in path.parts[0][1:2]:
                raise InputError(
                    f"{file.name} has a member whose path leads out of the archive: {name!r}.",
                    "Pack the files again with plain relative paths.",
                )
            if not name.endswith(_SKIPPED):
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                with (folder / path).open("wb") as copy:
                    shutil.copyfileobj(content, copy, _COPY_BYTES)
    # The one folder that wraps everything is no part of any sample's name.
    top = [path for path in folder.iterdir() if path.name not in ("__MACOSX", ".DS_Store")]
    return File(str(top[0] if len(top) == 1 and top[0].is_dir() else folder), file.name)


def _zip_members(file: File) -> Iterator[tuple[str, int, IO[bytes]]]:
    with file.open() as stored:
        if not zipfile.is_zipfile(stored):
            raise EOFError
        with zipfile.ZipFile(stored) as archive:
            for member in archive.infolist():
                if not (member.is_dir() or stat.S_ISLNK(member.external_attr >> 16)):
                    with archive.open(member) as content:
                        yield member.filename, member.file_size, content


def _tar_members(file: File) -> Iterator[tuple[str, int, IO[bytes]]]:
    with file.stream() as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
        for member in archive:
            if member.isfile() and (content := archive.extractfile(member)):
                yield member.name, member.size, content
        # The library stops quietly at a cut or damaged header; a whole archive ends in zeros.
        rest, length = archive.fileobj, 0
        while piece := rest.read(_COPY_BYTES):  # type: ignore[union-attr]
            length += len(piece)
            if piece.strip(b"\0"):
                raise tarfile.ReadError("a member's header is damaged")
        if not length:
            raise EOFError


def _is_archive(probe: Probe) -> bool:
    start = probe.start
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06")) or start.startswith(b"ustar", 257)


ARCHIVE = Format("an archive", _is_archive, unpack=_unpack, suffixes=("zip", "tar", "tgz"), cost=3)
COMPRESSED_HDF5 = Format(
    "compressed HDF5", lambda probe: probe.is_hdf5 and probe.file.is_compressed(), unpack=inflate
)
