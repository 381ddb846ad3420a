"""The HEADER and TEXT segments of an FCS file: its keywords, its channels and where its events lie.

Instruments depart from the standard in many small ways. Each is accepted if it leaves no doubt.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO

import numpy as np

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.dataset import Context
from cellsne.readers.io.files import File

_HEADER_BYTES = 58
# The header has eight digits for an offset. Past that, writers put 0 or this.
_LARGEST_OFFSET = 99_999_999
_EXPORT = "Export it again as FCS 3.0 or later, in list mode."


@dataclass(frozen=True)
class Channel:
    name: str
    stain: str
    # $PnTYPE of FCS 3.2, such as "Time" or "Raw Fluorescence".
    measures: str
    # I, F or D: an unsigned integer, or a float of single or double precision.
    datatype: str
    size: int  # in bytes
    range: float
    # A logarithmic amplifier's decades, and the value of its channel 0.
    decades: float
    lowest: float
    gain: float


@dataclass(frozen=True)
class FcsText:
    # Keywords are in upper case, and without their $.
    keywords: dict[str, str]
    channels: list[Channel]
    is_big_endian: bool
    data_start: int
    n_events: int


@contextmanager
def opened_at(file: File, offset: int) -> Iterator[IO[bytes]]:
    """The content from an offset on. A compressed file cannot seek, and is read up to there."""
    with file.stream() as content:
        if content.seekable():
            content.seek(offset)
        else:
            while offset > 0 and (skipped := len(content.read(min(offset, 2**20)))):
                offset -= skipped
        yield content


def read_text(file: File, context: Context) -> FcsText:
    header = file.head(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise EOFError
    text_start, text_end, *data = (int(header[at : at + 8].strip() or 0) for at in (10, 18, 26, 34))
    text = _segment(file, text_start, text_end)
    keywords = parse_keywords(text)
    with suppress(ValueError, KeyError, EOFError):
        more = _segment(file, int(keywords["BEGINSTEXT"]), int(keywords["ENDSTEXT"]))
        keywords = (parse_keywords(more) if more[:1] == text[:1] else {}) | keywords
    try:
        if keywords.get("MODE", "L").upper() not in ("L", ""):
            raise InputError(f"{file.name} holds histograms, and no single events.", _EXPORT)
        channels = [_channel(file, keywords, n + 1) for n in range(int(keywords["PAR"]))]
        is_big_endian = _is_big_endian(file, keywords["BYTEORD"])
    except KeyError as error:
        raise InputError(
            f"{file.name} lacks the keyword ${error.args[0]}.", limits.DAMAGED
        ) from None
    limits.check_shape(file.name, 1, len(channels))
    event_size = sum(channel.size for channel in channels)
    start, count = _locate_events(file, keywords, (data[0], data[1]), event_size, context)
    return FcsText(keywords, channels, is_big_endian, start, count)


def _segment(file: File, first: int, last: int) -> bytes:
    if not _HEADER_BYTES <= first < last < first + limits.MAX_LINE_BYTES:
        raise ValueError("its header does not say where its keywords are")
    with opened_at(file, first) as content:
        text = content.read(last - first + 1)
    if len(text) < last - first:
        raise EOFError
    return text


def parse_keywords(segment: bytes) -> dict[str, str]:
    """The first byte is the delimiter. Doubled, it is part of a value, or ends an empty one."""
    delimiter, mark = segment[:1], re.escape(segment[:1])
    pair = re.compile(rb"([^%s]+)%s((?:[^%s]|%s%s)*)" % ((mark,) * 5))
    standard = re.compile(rb"\$[A-Za-z]\w*" + mark)
    pairs: list[list[bytes]] = []
    at = 1
    while found := pair.search(segment, at):
        if pairs and not found[1].startswith(b"$") and standard.match(segment, found.start(2)):
            # The value before held a delimiter that was not doubled, as in CD4/CD8.
            pairs[-1][1] += delimiter + found[1]
            at = found.start(2)
        else:
            pairs.append([found[1], found[2].replace(delimiter * 2, delimiter)])
            at = found.end()
    # A vendor's own keyword, such as P1R, must not replace the standard's $P1R.
    pairs.sort(key=lambda each: each[0].startswith(b"$"))
    return {_decoded(key).upper().removeprefix("$"): _decoded(value) for key, value in pairs}


def _decoded(text: bytes) -> str:
    try:
        return text.decode().strip(" \t\r\n\0")
    except UnicodeDecodeError:
        return text.decode("latin-1").strip(" \t\r\n\0")


def _is_big_endian(file: File, order: str) -> bool:
    places = re.findall(r"\d", order)
    if places not in (sorted(places), sorted(places, reverse=True)) or not places:
        raise InputError(f"{file.name} has the byte order {order}, which is not read.", _EXPORT)
    return places[0] != "1"


def _channel(file: File, keywords: dict[str, str], number: int) -> Channel:
    def optional(letters: str) -> str:
        return keywords.get(f"P{number}{letters}", "")

    name = optional("N") or f"P{number}"
    datatype = (optional("DATATYPE") or keywords["DATATYPE"]).upper()
    bits = keywords[f"P{number}B"].lstrip("0")
    sizes = {"I": range(8, 65, 8), "F": [32], "D": [64]}.get(datatype, [])
    if bits not in map(str, sizes):
        raise InputError(
            f"{file.name}: the channel {name} is stored as type {datatype} in {bits} bits, which "
            "is not read.",
            _EXPORT,
        )
    decades, lowest = (float(part.strip() or 0) for part in f"{optional('E')},".split(",")[:2])
    # A gain belongs to a linear amplifier.
    gain = 1 if decades else float(optional("G").replace(",", ".") or 1) or 1
    # Floats are linear by the standard. Some exporters keep the $PnE that they have applied.
    decades = decades if datatype == "I" else 0
    span = float(keywords[f"P{number}R"] if decades else optional("R") or 0)
    return Channel(
        name, optional("S"), optional("TYPE"), datatype, int(bits) // 8, span, decades,
        lowest or 1, gain,
    )  # fmt: skip


def _locate_events(
    file: File, keywords: dict[str, str], header: tuple[int, int], size: int, context: Context
) -> tuple[int, int]:
    """The offset of the first event, and their number. End offsets are often a little wrong."""
    stated = (int(keywords.get("BEGINDATA") or 0), int(keywords.get("ENDDATA") or 0))
    spans = [span for span in (stated, header) if span[0] >= _HEADER_BYTES]
    if keywords.get("TOT") and not int(keywords["TOT"]):
        return 0, 0
    if not spans:
        raise InputError(f"{file.name} does not say where its events are.", limits.DAMAGED)
    count = int(keywords.get("TOT") or (spans[0][1] - spans[0][0] + 1) // size)
    start, end = min(spans, key=lambda span: abs(span[1] - span[0] + 1 - count * size))
    held = (end - start + 1) / size
    if abs(held - count) <= 1 or end <= start or end == _LARGEST_OFFSET:
        return start, count
    fact = f"{file.name} declares {count:,} events, but its offsets leave room for {held:,.0f}."
    if held > count:
        context.warn(f"{fact} The first {count:,} are read.")
    # A checksum of eight bytes may follow the last segment.
    elif file.is_compressed() or not 0 <= file.size() - start - count * size <= 8:
        raise InputError(fact, limits.DAMAGED)
    return start, count


def has_spillover(keywords: dict[str, str]) -> bool:
    """Whether there is a spillover matrix other than the identity."""
    for text in filter(None, map(keywords.get, ("SPILLOVER", "SPILL"))):
        fields = text.rstrip(", ").split(",")
        try:
            count = int(fields[0])
            matrix = np.array(fields[len(fields) - count**2 :], float).reshape(count, count)
        except ValueError:
            return True
        if not np.allclose(matrix, np.eye(count)):
            return True
    return False
