"""A run's map as a picture file."""

from pathlib import Path
from typing import Any

from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.figure import render_map
from cellsne.quality.labels import CLUSTER


def write_picture(run: StoredRun, path: Path) -> None:
    path.write_bytes(picture(run))


def picture(run: StoredRun, key: str | None = None, **options: Any) -> bytes:
    colorings = Colorings(run)
    key = key or colorings.default
    positions = run["embed"].positions
    subject = key
    if key == CLUSTER:
        subject = "cluster, with marker genes" if colorings.markers(key) else "cluster"
    title = f"{len(positions):,} cells by {subject}"
    return render_map(positions, colorings[key], title=title, **options)
