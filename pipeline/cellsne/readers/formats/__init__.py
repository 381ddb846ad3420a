"""Every format that is read. A new one is a file in this folder and a line in `FORMATS`."""

from cellsne.readers.formats import (
    annotated,
    archive,
    cell_files,
    fcs,
    long_table,
    loom,
    mtx,
    r_objects,
    table,
    tenx,
)

# A file is of the first format that recognises it.
FORMATS = (
    annotated.H5AD,
    annotated.H5MU,
    annotated.ZARR,
    loom.LOOM,
    tenx.TENX,
    fcs.FCS,
    r_objects.R_OBJECT,
    mtx.MTX,
    long_table.LONG_TABLE,
    cell_files.CELL_FILES,
    table.WORKBOOK,
    archive.COMPRESSED_HDF5,
    archive.ARCHIVE,
    table.TABLE,
)
