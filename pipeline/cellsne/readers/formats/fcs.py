"""FCS files from flow and mass cytometers, decoded a run of events at a time."""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cellsne.core.elementary import exp10
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found
from cellsne.readers.dataset import Context, Dataset, listed, named
from cellsne.readers.formats.fcs_text import Channel, FcsText, has_spillover, opened_at, read_text
from cellsne.readers.io.files import File
from cellsne.readers.matrices.held import HeldMatrix
from cellsne.readers.names.genes import make_unique, simplified

# Clocks and counters, MACSQuant's HDR channels, and what a mass cytometer records of each pulse.
_NOT_A_MARKER = re.compile(
    r"time([lm]sw|stamp|m?s|sec|\d)?|hdr(t|ce|se|v)|event(count|id|index|num|number)?"
    r"|(event|cell)length|center|offset|width|residual"
)
_RUN_BYTES = 2**22


def _is_marker(channel: Channel) -> bool:
    is_other_type = simplified(channel.measures) in ("time", "index", "classification")
    return not (is_other_type or _NOT_A_MARKER.fullmatch(simplified(channel.name)))


def _stored_values(raw: np.ndarray, channel: Channel) -> np.ndarray:
    """A channel's numbers, from its bytes (events, channel.size), least significant first."""
    if channel.datatype != "I":
        return np.ascontiguousarray(raw).view(f"<f{channel.size}")[:, 0].astype(np.float64)
    padded = np.zeros((len(raw), 8), np.uint8)
    padded[:, : channel.size] = raw
    values = padded.view("<u8")[:, 0]
    if 1 < channel.range < 2 ** (8 * channel.size):
        # The bits above the range are the instrument's own.
        values = values & np.uint64(2 ** (math.ceil(channel.range) - 1).bit_length() - 1)
    return values.astype(np.float64)


def _scale_values(values: np.ndarray, channel: Channel, text: FcsText) -> np.ndarray:
    """A channel's values with its amplifier undone, and with time in seconds."""
    if simplified(channel.name) == "time" or simplified(channel.measures) == "time":
        return values * float(text.keywords.get("TIMESTEP", "").replace(",", ".") or 1)
    if channel.decades <= 0:
        return values / channel.gain
    return exp10(channel.decades * values / channel.range) * channel.lowest


def _runs_of_events(file: File, text: FcsText) -> Iterator[np.ndarray]:
    """Each is (events, channels), in double precision."""
    ends = np.cumsum([channel.size for channel in text.channels]).tolist()
    step, order = max(1, _RUN_BYTES // ends[-1]), -1 if text.is_big_endian else 1
    with opened_at(file, text.data_start) as content:
        for first in range(0, text.n_events, step):
            count = min(step, text.n_events - first)
            if len(run := content.read(count * ends[-1])) < count * ends[-1]:
                raise EOFError
            raw = np.frombuffer(run, np.uint8).reshape(count, -1)
            yield np.column_stack(
                [
                    _scale_values(
                        _stored_values(raw[:, end - c.size : end][:, ::order], c), c, text
                    )
                    for c, end in zip(text.channels, ends, strict=True)
                ]
            )
        # To its end, where a compressed file has its checksum.
        while not content.seekable() and content.read(_RUN_BYTES):
            pass


def _read(found: Found, context: Context) -> Dataset:
    file = found.file
    text = read_text(file, context)
    is_marker = np.array(list(map(_is_marker, text.channels)))
    shape = text.n_events, int(is_marker.sum())
    limits.check_shape(file.name, *shape)
    channels = np.array([channel.name for channel in text.channels], object)
    markers = np.array([channel.stain or channel.name for channel in text.channels], object)
    if not is_marker.all():
        context.note(
            f"{file.name}: left out the channels {listed(channels[~is_marker])}, which measure no "
            "marker. They annotate the cells. --annotations does the same for others."
        )
    if has_spillover(text.keywords):
        context.warn(
            f"{file.name} has a spillover matrix, which is not applied. Give compensated values."
        )
    if text.keywords.get("NEXTDATA", "").strip("0"):
        context.warn(f"{file.name} holds several data sets, and only the first is read.")
    # On disk, so that many files take no more memory than one.
    path, others = context.new_file(), []
    with path.open("wb") as spilled:
        for events in _runs_of_events(file, text):
            spilled.write(np.ascontiguousarray(events[:, is_marker], np.float32).data)
            others.append(events[:, ~is_marker])
    matrix = np.memmap(path, np.float32, "r", shape=shape)
    names = make_unique(pd.Index(channels[~is_marker], dtype=object))
    obs = named(range(shape[0])).assign(**dict(zip(names, np.concatenate(others).T, strict=True)))
    var = named(markers[is_marker], channel=channels[is_marker])
    return Dataset(file.name, "FCS", HeldMatrix(matrix), obs, var, is_cytometry=True)


FCS = Format(
    "FCS",
    lambda probe: probe.start.startswith((b"FCS2.0  ", b"FCS3.0  ", b"FCS3.1  ", b"FCS3.2  ")),
    _read,
    suffixes=("fcs", "lmd"),
    tier=1,
    revision=1,
)
