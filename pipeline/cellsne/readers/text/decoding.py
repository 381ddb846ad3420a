"""The one text decoder: any usual encoding and line ending in, UTF-8 with newlines out."""

import codecs
import os
import re
from collections.abc import Callable, Generator, Iterator
from typing import IO

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.io.files import File, reading

_CHUNK_BYTES = 8 * 2**20
_LONG_LINE_BYTES = 2**20
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")

Warn = Callable[[str], None]


def _evident_encoding(start: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes that UTF-16 puts beside ASCII."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (
        ("utf-16-le", start[1:512:2], start[:512:2]),
        ("utf-16-be", start[:512:2], start[1:512:2]),
    ):
        if high.count(0) > 0.7 * len(high) and not _CONTROL.search(low):
            return encoding
    return None


def is_text(start: bytes) -> bool:
    return _evident_encoding(start) is not None or not _CONTROL.search(start)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("cellsne.cp1252", _as_windows_1252)


def decode_name(raw: bytes) -> str:
    """Text of unknown encoding: UTF-8 wherever it is valid, and Windows-1252 elsewhere."""
    return raw.decode(errors="cellsne.cp1252")


def _transcoded(file: File, content: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    """The content in pieces: as UTF-8 where the encoding is known, else untouched."""
    # A small first piece keeps a look at the first lines cheap.
    piece = content.read(2**16)
    if not is_text(piece[:4096]):
        raise InputError(f"{file.name} is not a text file.", "Save it as plain text in UTF-8.")
    encoding = _evident_encoding(piece) or encoding
    try:
        b"a".decode(encoding or "ascii", errors="ignore")
    except LookupError:
        raise InputError(
            f"There is no encoding called {encoding!r}.",
            "Give --encoding a name such as utf-8, cp1252 or shift_jis.",
        ) from None
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    while piece:
        following = content.read(_CHUNK_BYTES)
        try:
            yield decoder.decode(piece, not following).encode() if decoder else piece
        except UnicodeError:
            raise InputError(
                f"{file.name} is not valid {encoding} text.",
                "Save it as UTF-8, or name its encoding with --encoding.",
            ) from None
        piece = following


def _whole_lines(file: File, pieces: Iterator[bytes]) -> Iterator[bytes]:
    """The same bytes, cut only after a line's end."""
    held = bytearray()
    for piece in pieces:
        # A carriage return at the very end may be half of a pair.
        cut = (piece.rfind(b"\n") + 1) or (piece.rfind(b"\r", 0, -1) + 1)
        if cut:
            yield b"".join([held, memoryview(piece)[:cut]])
            held.clear()
        held += piece[cut:]
        if len(held) > limits.MAX_LINE_BYTES:
            raise _too_long(file)
    # Old Windows programs end a file with Ctrl-Z.
    if last := bytes(held).rstrip(b"\x1a"):
        yield last


def require_lines(file: File, encoding: str | None) -> None:
    """Refuse a long file that is all one line, without ever holding that line."""
    length, is_ended = 0, False
    with reading(file.name), file.stream() as content:
        for piece in _transcoded(file, content, encoding):
            ends = [at for mark in (b"\n", b"\r") if (at := piece.find(mark)) >= 0]
            cut = 0 if is_ended else min(ends, default=len(piece))
            length, is_ended = length + cut, is_ended or bool(ends)
            if length > limits.MAX_LINE_BYTES:
                raise _too_long(file)
            if is_ended and (length < _LONG_LINE_BYTES or piece[cut:].strip()):
                return
    if length >= _LONG_LINE_BYTES:
        raise InputError(
            f"{file.name} is one line of {length / 2**20:,.0f} MiB, so it is not a table.",
            "A table has a line for each gene or cell. Check how its line breaks were lost, or "
            "save the counts as Matrix Market or .h5ad.",
        )


def _too_long(file: File) -> InputError:
    return InputError(
        f"{file.name} has a line longer than the limit of {limits.MAX_LINE_BYTES // 2**20} MiB.",
        "If it is a count table, save it as Matrix Market or .h5ad.",
    )


def _as_utf8(file: File, chunk: bytes, warn: Warn | None) -> bytes:
    try:
        chunk.decode()
    except UnicodeDecodeError as error:
        if warn:
            word = re.split(rb"[\s,;\"]", chunk[error.start : error.start + 20])[0]
            lead = re.split(rb"[\s,;\"]", chunk[max(0, error.start - 20) : error.start])[-1]
            warn(
                f"{file.name} is not UTF-8 and was read as Windows-1252. If "
                f"{decode_name(lead + word)!r} is misspelt, name its encoding with --encoding."
            )
        return decode_name(chunk).encode()
    return chunk


def read_chunks(
    file: File, encoding: str | None = None, warn: Warn | None = None
) -> Generator[bytes]:
    """Runs of whole lines in UTF-8. Each line ends in a newline if it had any ending."""
    with reading(file.name), file.stream() as content:
        for chunk in _whole_lines(file, _transcoded(file, content, encoding)):
            if not chunk.isascii():
                decoded = _as_utf8(file, chunk, warn)
                warn = warn if decoded is chunk else None
                chunk = decoded.removeprefix(codecs.BOM_UTF8)
            if b"\r" in chunk:
                chunk = re.sub(rb"\r+\n|\r", b"\n", chunk.replace(b"\r\n", b"\n"))
            yield chunk


def read_lines(file: File, encoding: str | None = None, warn: Warn | None = None) -> Generator[str]:
    """Every line, without its ending."""
    for chunk in read_chunks(file, encoding, warn):
        yield from chunk.decode().removesuffix("\n").split("\n")


def read_text(path: "str | os.PathLike[str]", encoding: str | None = None) -> str:
    """A small text file, whole."""
    return b"".join(read_chunks(File.at(path), encoding)).decode()
