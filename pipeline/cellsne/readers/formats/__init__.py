"""Every format that is read. A new one is a file in this folder and a line in `FORMATS`."""

from cellsne.readers.formats import annotated, archive, loom, mtx, table, tenx

# A file is of the first format that recognises it.
FORMATS = (
    annotated.H5AD,
    annotated.ZARR,
    loom.LOOM,
    tenx.TENX,
    archive.COMPRESSED_HDF5,
    archive.ARCHIVE,
    mtx.MTX,
    table.TABLE,
)
