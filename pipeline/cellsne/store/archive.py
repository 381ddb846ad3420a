"""The files of a Zarr group as one uncompressed zip file, which Zarr's `ZipStore` reads.

`zipfile` would need a seekable file, which an object store does not give, and holds the GIL over
its checksums. The first member is the group's record. It lists the others, so a reader finds any
byte after one small read, and can tell what every header must be.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from isal.isal_zlib import crc32

from cellsne.store.records import METADATA, Damaged, encode_record, parse_record
from cellsne.store.storage import Buffer, Storage

SUFFIX = ".zip"
# Sizes and offsets are always those of ZIP64, which the older fields point to by these values.
_VERSION, _WIDE, _WIDE_COUNT = 45, 0xFFFFFFFF, 0xFFFF
# 1 January 1980, so that equal blocks are equal files.
_DATE = 0x21
_FIRST_READ = 8192


class Member(NamedTuple):
    name: str
    size: int
    crc: int

    def header(self) -> bytes:
        sizes = struct.pack("<2H2Q", 1, 16, self.size, self.size)
        return b"PK\3\4" + self._shared_fields(sizes) + self.name.encode() + sizes

    def directory_entry(self, offset: int) -> bytes:
        places = struct.pack("<2H3Q", 1, 24, self.size, self.size, offset)
        fields = struct.pack("<H", _VERSION) + self._shared_fields(places)
        fields += struct.pack("<3H2I", 0, 0, 0, 0, _WIDE)
        return b"PK\1\2" + fields + self.name.encode() + places

    def _shared_fields(self, extra: bytes) -> bytes:
        given = _DATE, self.crc, _WIDE, _WIDE, len(self.name), len(extra)
        return struct.pack("<5H3I2H", _VERSION, 0, 0, 0, *given)


_HEADER_BYTES = len(Member("", 0, 0).header())
_RECORD_START = _HEADER_BYTES + len(METADATA)


def write_archive(
    storage: Storage, group: str, record: dict[str, Any], files: Mapping[str, Sequence[Buffer]]
) -> None:
    """`files` holds the pieces of each, by its name within the group."""
    members = [_member(name, pieces) for name, pieces in files.items()]
    content = [encode_record(record | {"members": members})]
    members.insert(0, _member(METADATA, content))
    pieces: list[Buffer] = []
    for member, own in zip(members, [content, *files.values()], strict=True):
        pieces += [member.header(), *own]
    storage.write(group + SUFFIX, [*pieces, _directory(members)])


def _member(name: str, pieces: Sequence[Buffer]) -> Member:
    crc = 0
    for piece in pieces:
        crc = crc32(piece, crc)
    return Member(name, sum(map(len, pieces)), crc)


def _offsets(members: Sequence[Member]) -> Iterator[int]:
    """Where each member's header begins, and then the directory."""
    offset = 0
    for member in members:
        yield offset
        offset += _HEADER_BYTES + len(member.name) + member.size
    yield offset


def _directory(members: Sequence[Member]) -> bytes:
    *offsets, start = _offsets(members)
    entries, count = b"".join(map(Member.directory_entry, members, offsets)), len(members)
    place = count, count, len(entries), start
    return b"".join(
        [
            entries,
            struct.pack("<4sQ2H2I4Q", b"PK\6\6", 44, _VERSION, _VERSION, 0, 0, *place),
            struct.pack("<4sIQI", b"PK\6\7", 0, start + len(entries), 1),
            struct.pack("<4s4H2IH", b"PK\5\6", 0, 0, _WIDE_COUNT, _WIDE_COUNT, _WIDE, _WIDE, 0),
        ]
    )


@dataclass(frozen=True)
class Archive:
    """An open archive. Its members are read by the names that they would have in a folder."""

    storage: Storage
    group: str
    record: dict[str, Any]
    members: list[Member]
    # Where each member's content begins and ends.
    spans: dict[str, tuple[int, int]]

    @classmethod
    def open(cls, storage: Storage, group: str) -> Self:
        """Raises FileNotFoundError if there is none."""
        head = storage.read(group + SUFFIX, 0, _FIRST_READ)
        size = int.from_bytes(head[_RECORD_START - 8 : _RECORD_START], "little")
        first = Member(METADATA, size, int.from_bytes(head[14:18], "little"))
        if head[:_RECORD_START] != first.header():
            raise Damaged(f"{storage}/{group}", "its archive is damaged")
        if len(head) < _RECORD_START + size:
            head = storage.read(group + SUFFIX, 0, _RECORD_START + size)
        record = parse_record(head[_RECORD_START:][:size], f"{storage}/{group}")
        members = [first, *map(Member._make, record["members"])]
        ends = zip(members, list(_offsets(members))[1:], strict=True)
        spans = {f"{group}/{member.name}": (end - member.size, end) for member, end in ends}
        return cls(storage, group, record, members, spans)

    def __str__(self) -> str:
        return str(self.storage)

    def read(self, name: str, start: int = 0) -> bytes:
        first, end = self.spans[name]
        return self.storage.read(self.group + SUFFIX, first + start, end)

    def read_into(self, name: str, start: int, buffers: Sequence[memoryview]) -> bool:
        return self.storage.read_into(self.group + SUFFIX, self.spans[name][0] + start, buffers)

    def check(self) -> None:
        """Raise Damaged unless every byte between and after the members is as it was written."""
        file, (*offsets, end) = self.group + SUFFIX, _offsets(self.members)
        headers = zip(offsets, map(Member.header, self.members), strict=True)
        if self.storage.read(file, end) != _directory(self.members) or any(
            self.storage.read(file, at, at + len(header)) != header for at, header in headers
        ):
            raise Damaged(f"{self.storage}/{self.group}", "its archive is damaged")
