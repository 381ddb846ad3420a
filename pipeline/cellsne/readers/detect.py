"""What a file is, told from its content."""

from contextlib import ExitStack
from dataclasses import replace

from cellsne.readers.contract import Format, NotCounts, Probe
from cellsne.readers.dataset import Context, listed
from cellsne.readers.formats import FORMATS
from cellsne.readers.formats.unread import refuse_unread
from cellsne.readers.io.files import File, reading
from cellsne.readers.io.hdf5 import open_hdf5
from cellsne.readers.text.decoding import is_text, require_lines
from cellsne.readers.text.delimited import PROBE_LINES, first_lines
from cellsne.readers.text.workbook import is_workbook


def detect(file: File, context: Context) -> Format:
    with reading(file.name), ExitStack() as stack:
        probe = Probe(file, context, file.head(4096))
        if not probe.start.strip():
            raise NotCounts(f"{file.name} is empty.", "Download or copy it again.")
        is_open = probe.is_hdf5 and not file.is_compressed()
        if is_open:
            probe = replace(probe, root=stack.enter_context(open_hdf5(file)))
        refuse_unread(probe)
        is_plain = is_text(probe.start)
        if is_plain:
            require_lines(file, context.settings.encoding)
        if is_plain or is_workbook(probe.start):
            probe = replace(probe, lines=first_lines(file, context, PROBE_LINES))
        for format in FORMATS:
            is_sought = context.rules.looks_for(format.name) or not is_plain
            if is_sought and format.recognizes(probe):
                return format
        if is_open:
            raise NotCounts(
                f"{file.name} is an HDF5 file, but not AnnData, 10x or Loom. It holds: "
                f"{listed(probe.root) or 'nothing'}.",
                "Give a count matrix in one of those formats.",
            )
    raise NotCounts(
        f"{file.name} is in no format that cellsne reads, or its start is damaged.",
        f"Give one of: {listed((format.name for format in FORMATS if format.read), 20)}.",
    )
