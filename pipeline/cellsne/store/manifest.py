"""The names in a run folder, and the JSON files that say what it holds."""

import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from typing import Any

from cellsne._version import __version__
from cellsne.core.locations import parse
from cellsne.errors import InputError
from cellsne.store import lock
from cellsne.store.hashing import hash_json
from cellsne.store.records import find_record, write_record
from cellsne.store.storage import Storage

FORMAT = 3
# The stage whose key names a map.
MAP_STAGE = "embed"

MANIFEST = "manifest.json"
OUTPUT_RECORD = "outputs.json"
STAGES = "stages"
MAPS = "maps"
GIVEN = "given"
SCRATCH = "scratch"
JOBS = "jobs"
UMAP = "umap.npz"
LABELS = "labels.json"
# What cells were called before `cellsne label --from` gave them finer names.
COARSE_LABELS = "coarse_labels.json"
OUTPUTS = ("result.h5ad", "markers.csv", "map.png", "report.html")
RESULT, MARKERS, PICTURE, REPORT = OUTPUTS
# All that cellsne writes in a run folder. Whatever else is there belongs to the user.
OWN_NAMES = (
    UMAP,
    LABELS,
    COARSE_LABELS,
    MANIFEST,
    OUTPUT_RECORD,
    STAGES,
    MAPS,
    GIVEN,
    SCRATCH,
    JOBS,
    lock.FOLDER,
    *OUTPUTS,
)

_LIBRARIES = (
    "anndata",
    "dask",
    "distributed",
    "h5py",
    "llvmlite",
    "numba",
    "numpy",
    "pandas",
    "pynndescent",
    "scipy",
    "zarr",
)


def versions() -> dict[str, str]:
    found = {"cellsne": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def changed_versions(manifest: Mapping[str, Any]) -> str:
    """In words, how the versions now differ from the manifest's. Empty if they do not."""
    then, now = manifest["versions"], versions()
    changed = [name for name in then if then[name] != now.get(name)]
    return ", ".join(f"{name} {then[name]} → {now.get(name, 'absent')}" for name in changed)


def write_json(storage: Storage, name: str, content: dict[str, Any]) -> None:
    storage.write(name, [json.dumps(content, indent=2).encode(), b"\n"])


def find_json(storage: Storage, name: str) -> dict[str, Any]:
    """The file's content. Empty if it is missing or cannot be understood."""
    with suppress(FileNotFoundError, ValueError):
        content = json.loads(storage.read(name))
        if isinstance(content, dict):
            return content
    return {}


def find_manifest(storage: Storage, name: str = MANIFEST) -> dict[str, Any]:
    """The manifest. Empty if it is missing or damaged."""
    manifest = find_json(storage, name)
    version = manifest.get("cellsne_format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{storage} is in format {version}, and this cellsne knows formats up to {FORMAT}.",
            "Upgrade cellsne.",
        )
    whole = version in range(1, FORMAT + 1) and manifest.get("checksum") == _checksum(manifest)
    return manifest if whole else {}


def is_run_folder(storage: Storage) -> bool:
    return "cellsne_format" in find_json(storage, MANIFEST) or (
        find_record(storage, STAGES) is not None
    )


def claim(storage: Storage) -> None:
    """Mark the folder as a run folder. This comes before any other write."""
    if find_record(storage, STAGES) is None:
        write_record(storage, STAGES, {"format": FORMAT})


def read_manifest(storage: Storage) -> dict[str, Any]:
    if manifest := find_manifest(storage):
        return manifest
    if is_run_folder(storage):
        raise InputError(
            f"{storage}/{MANIFEST} is damaged, edited or missing.",
            "Run the same `cellsne run` command again: it reuses the stages and writes a new one.",
        )
    raise InputError(
        f"{storage} is not a run folder." if storage.exists("") else f"{storage} does not exist.",
        "Give the folder that followed --out in `cellsne run`.",
    )


def write_manifest(storage: Storage, manifest: dict[str, Any], name: str = MANIFEST) -> None:
    stamped = {"cellsne_format": FORMAT, **manifest}
    write_json(storage, name, {**stamped, "checksum": _checksum(stamped)})


def map_key(manifest: Mapping[str, Any]) -> str:
    return manifest.get("stages", {}).get(MAP_STAGE, "").removeprefix(f"{MAP_STAGE}-")


def given_name(location: object, setting: str) -> str | None:
    """The name within its run folder, if this is a file in which cellsne kept a setting's value."""
    parts = parse(location).parts[-2:] if isinstance(location, str) else ()
    name = "/".join(parts)
    return name if name.startswith(f"{GIVEN}/{setting}-") else None


def map_file(key: str) -> str:
    return f"{MAPS}/{key}.json"


def map_in(location: str) -> tuple[str, str] | None:
    """The run folder and the name within it, if this is the file of a kept map."""
    place = parse(location)
    if place.parent.name == MAPS and place.name.endswith(".json"):
        return str(place.parent.parent), f"{MAPS}/{place.name}"
    return None


def keep_map(storage: Storage, manifest: dict[str, Any]) -> None:
    write_manifest(storage, manifest, map_file(map_key(manifest)))


def kept_maps(storage: Storage) -> dict[str, dict[str, Any]]:
    """The manifest of each map that was finished in the folder, by the map's key."""
    names = [name for name in storage.children(MAPS) if not name.startswith(".")]
    return {name.removesuffix(".json"): find_manifest(storage, f"{MAPS}/{name}") for name in names}


def _checksum(manifest: dict[str, Any]) -> str:
    return hash_json({name: value for name, value in manifest.items() if name != "checksum"})
