"""FCS files from flow and mass cytometers, read by FlowIO."""

import io
from typing import Any

import numpy as np

from cellsne.errors import InputError
from cellsne.readers import limits
from cellsne.readers.contract import Format, Found
from cellsne.readers.dataset import Context, Dataset, listed, named
from cellsne.readers.io.files import File
from cellsne.readers.matrices.held import HeldMatrix
from cellsne.readers.names.genes import simplified

# The clock, and what a mass cytometer records of each pulse's shape.
_NOT_MARKERS = (
    "time",
    "hdrt",
    "eventlength",
    "celllength",
    "center",
    "offset",
    "width",
    "residual",
)


def _parse(file: File) -> Any:
    try:
        from flowio import FlowData
    except ImportError:
        raise InputError(
            f"{file.name} is an FCS file, and reading one needs the package FlowIO.",
            'Install it with: pip install "cellsne[fcs]"',
        ) from None
    if not file.is_compressed():
        with file.open() as stored:
            return FlowData(stored, nextdata_offset=0)
    with file.stream() as content:
        return FlowData(io.BytesIO(content.read()), nextdata_offset=0)


def _read(found: Found, context: Context) -> Dataset:
    file = found.file
    data = _parse(file)
    limits.check_shape(file.name, data.event_count, data.channel_count)
    # With each channel's gain and logarithmic amplifier undone, as the standard prescribes.
    events = data.as_array()
    if len(events) != data.event_count:
        raise InputError(
            f"{file.name} declares {data.event_count:,} events, but holds {len(events):,}.",
            limits.DAMAGED,
        )
    channels = np.array(data.pnn_labels, object)
    markers = np.array(
        [s.strip() or n for s, n in zip(data.pns_labels, channels, strict=True)], object
    )
    is_marker = np.array([simplified(name) not in _NOT_MARKERS for name in channels])
    limits.check_shape(file.name, len(events), int(is_marker.sum()))
    if not is_marker.all():
        context.note(
            f"{file.name}: left out the channels {listed(channels[~is_marker])}, which measure no "
            "marker. They annotate the cells. --annotations does the same for others."
        )
    if {"spill", "spillover"} & data.text.keys():
        context.warn(
            f"{file.name} has a spillover matrix, which is not applied. Give compensated values."
        )
    if int(data.text.get("nextdata", 0)):
        context.warn(f"{file.name} holds several data sets, and only the first is read.")
    # On disk, so that many files take no more memory than one.
    path = context.new_file()
    events[:, is_marker].astype(np.float32).tofile(path)
    matrix = np.memmap(path, np.float32, "r", shape=(len(events), int(is_marker.sum())))
    others = {channels[at]: events[:, at].copy() for at in np.flatnonzero(~is_marker)}
    obs = named(range(len(events))).assign(**others)
    var = named(markers[is_marker], channel=channels[is_marker])
    return Dataset(file.name, "FCS", HeldMatrix(matrix), obs, var, is_cytometry=True)


FCS = Format(
    "FCS",
    lambda probe: probe.start.startswith((b"FCS2.0  ", b"FCS3.0  ", b"FCS3.1  ", b"FCS3.2  ")),
    _read,
    suffixes=("fcs",),
    tier=1,
)
