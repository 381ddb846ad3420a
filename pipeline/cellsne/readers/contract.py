"""What a format declares, so that nothing outside `formats/` needs to name one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from cellsne.errors import InputError
from cellsne.readers.dataset import Context, Dataset
from cellsne.readers.io.files import File

_HDF5 = b"\x89HDF\r\n\x1a\n"


class NotCounts(InputError):
    """A sound file of some other kind. In a folder, it is passed over."""


@dataclass(frozen=True)
class Probe:
    """What a format is shown of a file, to say whether the file is its own."""

    file: File
    context: Context
    # The first few thousand bytes, decompressed.
    start: bytes
    # The open root group of an uncompressed HDF5 file; else nothing is in it.
    root: Any = field(default_factory=dict)
    # The first lines of a table that are not blank.
    lines: list[str] = field(default_factory=list)

    @property
    def is_hdf5(self) -> bool:
        # The signature may follow a user block, whose size is a power of two.
        return any(self.start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))


@dataclass(frozen=True)
class Format:
    """A format has either `read` or, if it only wraps other files, `unpack`."""

    name: str
    recognizes: Callable[[Probe], bool]
    read: Callable[["Found", Context], Dataset] | None = None
    unpack: Callable[[File, Context], File] | None = None
    # In a folder, a file with such a name must be sound. Text counts only under such a name.
    suffixes: tuple[str, ...] = ()
    # Of two copies of one sample, the one with the lower cost is read.
    cost: int = 0
    # In a folder, only the formats of the lowest tier count as samples.
    tier: int = 0
    # In a folder, it counts only if nothing else does, since it is often derived from the rest.
    is_last_resort: bool = False
    # A table may also be a sample sheet, metadata or notes. In a folder, `is_sample` tells.
    is_table: bool = False
    is_sample: Callable[[File, Context], bool] = lambda file, context: True
    # Files of one cell each are read together, as the `companions` of the first.
    is_one_cell: bool = False
    # Raised when its reader is corrected, so that a run folder does not reuse what was misread.
    revision: int = 0
    # Whether `read` gives the shape without a pass over the values.
    opens_quickly: bool = False
    # Whether `read` heeds --layer.
    has_layers: bool = False
    # From a file and those beside it, the ones that it needs, by role.
    companions: Callable[[File, list[File]], dict[str, File]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _format_named, (self.name,)


def _format_named(name: str) -> Format:
    """A format is sent to workers by its name, since its functions cannot be pickled."""
    formats = import_module("cellsne.readers.formats").FORMATS
    return next(format for format in formats if format.name == name)


@dataclass(frozen=True)
class Found:
    """One sample's matrix, or an archive that may hold several."""

    name: str
    format: Format
    file: File
    companions: dict[str, File] = field(default_factory=dict)
    # A sample sheet's further columns, and the metadata table that it names.
    columns: dict[str, object] | None = None
    metadata: File | None = None
    # The name of the folder or archive that was searched for it.
    folder: str | None = None
    # Its row in a sample sheet, in words.
    where: str | None = None

    @property
    def files(self) -> list[File]:
        """Those that its counts are read from."""
        return [self.file, *self.companions.values()]
