"""R's saved values, parsed by the package rdata. No R code in a file is ever run.

rdata holds a file's decompressed bytes twice beside what it parses from them, and refuses the
whole file for a raw vector or for some compiled functions, which Seurat keeps in its log of
commands. So its parser is given a stream, and those few types.
"""

import io
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObject, RObjectType, parse_data
from rdata.parser._parser import Parser, parse_r_object_info

from cellsne.readers.io.files import File

_PIECE_BYTES = 2**24
# R's base namespace and unbound value are laid out as the global environment is, and a package's
# environment as a namespace.
_LAID_OUT_AS = {250: 253, 252: 253, 248: 249}
# In compiled code, a call or a pairlist starts with its tag, after its attributes if it has any.
_ITEMS_OF_A_CALL = {
    RObjectType.LANG: 1,
    RObjectType.LIST: 1,
    RObjectType.ATTRLANG: 2,
    RObjectType.ATTRLIST: 2,
}


class _StreamParser(Parser):
    """For R's default, big-endian form."""

    def __init__(self, stream: IO[bytes]) -> None:
        super().__init__()
        self._stream = stream
        self._unread: int | None = None
        self._infos: dict[int, Any] = {}

    def parse_string(self, length: int) -> bytes:
        # In pieces, so that a damaged length runs out of file and not of memory.
        if length <= _PIECE_BYTES:
            content = self._stream.read(max(length, 0))
        else:
            content = bytearray()  # type: ignore[assignment]
            while piece := self._stream.read(min(length - len(content), _PIECE_BYTES)):
                content += piece
        if len(content) != length:
            raise EOFError
        return content

    def parse_int(self) -> int:
        value, self._unread = self._unread, None
        return int.from_bytes(self.parse_string(4), signed=True) if value is None else value

    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        if length == -1:
            length = self.parse_int() << 32 | self.parse_int() & 0xFFFFFFFF
        stored = np.dtype(dtype).newbyteorder(">")
        values = np.frombuffer(self.parse_string(length * stored.itemsize), stored)
        if values.flags.writeable and not stored.isnative:
            return values.byteswap(inplace=True).view(dtype)
        return values.astype(dtype)

    def parse_R_object(self, reference_list: Any = None, *_: Any, **__: Any) -> RObject:
        flags = self.parse_int()
        if flags & 0x2FF == RObjectType.CHAR.value:
            return self._parse_text(flags)
        if flags & 0xFF == RObjectType.RAW.value:
            info, value = parse_r_object_info(flags), self._parse_array(np.uint8)
            attributes = self.parse_R_object(reference_list) if info.attributes else None
            return RObject(info, value, attributes)
        self._unread = _LAID_OUT_AS.get(flags, flags)
        return super().parse_R_object(reference_list)

    def _parse_bytecode(self, reference_list: Any, *_: Any, **__: Any) -> Any:
        """Passes over a compiled function. Later values may refer to the symbols in it."""
        self.parse_int()
        waiting = self._parse_code(reference_list)
        while waiting:
            waiting -= 1
            kind = RObjectType(self.parse_int())
            if kind is RObjectType.BCREPDEF:
                self.parse_int()
                kind = RObjectType(self.parse_int())
            if kind is RObjectType.BCREPREF:
                self.parse_int()
            elif kind is RObjectType.BCODE:
                waiting += self._parse_code(reference_list)
            elif kind in _ITEMS_OF_A_CALL:
                for _item in range(_ITEMS_OF_A_CALL[kind]):
                    self.parse_R_object(reference_list)
                # Its head and its tail.
                waiting += 2
            else:
                self.parse_R_object(reference_list)

    def _parse_code(self, reference_list: Any) -> int:
        """Gives the number of constants that follow the instructions."""
        self.parse_R_object(reference_list)
        return self.parse_int()

    def _parse_text(self, flags: int) -> RObject:
        """Nearly all objects are strings, so they share what describes them."""
        if flags not in self._infos:
            self._infos[flags] = parse_r_object_info(flags)
        length = self.parse_int()
        return RObject(self._infos[flags], None if length < 0 else self.parse_string(length), None)


@dataclass(frozen=True)
class RValue:
    """One value. What it lacks is NULL, which is false and lacks everything."""

    node: RObject | None = None

    @classmethod
    def of(cls, node: RObject | None) -> "RValue":
        node = node and (node.referenced_object or node)
        return cls(None if node is None or node.info.type is RObjectType.NILVALUE else node)

    def __bool__(self) -> bool:
        # An S4 slot that is NULL holds a symbol.
        return self.node is not None and self.node.info.type is not RObjectType.SYM

    def __getitem__(self, name: str) -> "RValue":
        """An attribute, or the slot of an S4 object."""
        return self._attributes.get(name, RValue())

    @cached_property
    def _attributes(self) -> dict[str, "RValue"]:
        return RValue.of(self.node and self.node.attributes).items()

    @property
    def kind(self) -> str:
        """Its class, or else the way that R stores it."""
        stored = self.node.info.type.name if self.node else "NULL"
        words = {"VEC": "list", "STR": "character", "CLO": "function", "ENV": "environment"}
        words |= {"INT": "integer", "REAL": "numeric", "LGL": "logical"}
        return next(iter(self["class"].texts()), None) or words.get(stored, stored)

    def parts(self) -> list["RValue"]:
        """The elements of a list."""
        return list(map(RValue.of, self._value(RObjectType.VEC)))

    def items(self) -> dict[str, "RValue"]:
        """The named elements of a list or a pairlist."""
        if self.node is None:
            return {}
        found = dict(zip(map(str, self["names"].texts()), self.parts(), strict=False))
        node = self.node
        while node is not None and node.info.type is RObjectType.LIST:
            if (symbol := RValue.of(node.tag).node) is not None:
                found[str(_text(symbol.value))] = RValue.of(node.value[0])
            node = node.value[1]
        return found

    def texts(self) -> list[str | None]:
        return list(map(_text, self._value(RObjectType.STR)))

    def numbers(self) -> np.ndarray | None:
        """Of a numeric or logical vector. NA is NaN."""
        values = self.node and self.node.value
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "bif":
            return None
        return values.astype(float).filled(np.nan) if np.ma.isMaskedArray(values) else values  # type: ignore[attr-defined]

    def column(self) -> Any:
        """As a column of a data frame. None for a list, a matrix or a nested table."""
        if self.kind == "Rle":
            runs = self["values"].column()
            return runs if runs is None else runs.repeat(self["lengths"].numbers())
        if self.node is None or len(self["dim"].dims()) > 1:
            return None
        if self.node.info.type is RObjectType.STR:
            texts = self.texts()
            is_label = len(set(texts)) < len(texts)
            return pd.Categorical(texts) if is_label else np.array(texts, object)
        if (values := self.numbers()) is None:
            return None
        if self["levels"]:
            # A level may be NA, and pandas allows no such category.
            places, levels = pd.factorize(np.array([None, *self["levels"].texts()], object))
            codes = places[np.nan_to_num(values).astype(int)]
            return pd.Categorical.from_codes(codes, levels, self.kind == "ordered")
        if self.node.info.type is RObjectType.LGL and values.dtype != bool:
            return pd.array(values, "boolean")
        if self.kind == "Date":
            return pd.Categorical(pd.to_datetime(values, unit="D").strftime("%Y-%m-%d"))
        return values

    def dims(self) -> list[int]:
        values = self.numbers()
        return [] if values is None else list(map(int, values))

    def _value(self, kind: RObjectType) -> list[RObject]:
        return self.node.value if self.node and self.node.info.type is kind else []


def _text(node: RObject) -> str | None:
    if node.value is None:
        return None
    if not node.info.gp & CharFlags.LATIN1:
        try:
            return node.value.decode()
        except UnicodeDecodeError:
            pass
    # R on Windows wrote text in the system's encoding until version 4.2, without marking it.
    return node.value.decode("cp1252", "replace")


def read_values(file: File) -> dict[str, RValue]:
    """The named values of a workspace, or the one value of an .rds file under the name ""."""
    with file.stream() as stream:
        start = stream.read(2)
        if is_workspace := start == b"RD":
            start = stream.read(5)[3:]
        if start == b"X\n":
            parsed = _StreamParser(stream).parse_all()
            # A compressed file's checksum is checked at its end.
            stream.read(io.DEFAULT_BUFFER_SIZE)
        else:
            parsed = parse_data(start + stream.read(), extension=".rds")
    value = RValue.of(parsed.object)
    return value.items() if is_workspace else {"": value}
