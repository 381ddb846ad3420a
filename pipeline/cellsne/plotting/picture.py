"""A run's map as a picture file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.groups import LABEL, Groups
from cellsne.engine.stored import StoredRun
from cellsne.plotting.bitmap import can_draw, render_bitmap
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.panels import Panel, Style, make_panels
from cellsne.quality.labels import Column, read_column


def picture(
    colorings: Colorings,
    keys: Sequence[str] = (),
    style: Style | None = None,
    split_by: str | None = None,
    **options: Any,
) -> bytes:
    is_usual = not (keys or style or split_by or options)
    style = style or Style()
    keys = keys or [colorings.default]
    positions = colorings.layout.positions
    split = None if split_by is None else colorings[split_by]
    groups = colorings.group_names(keys, style.groups)
    style = replace(
        style, groups=groups, stored_colors=colorings.input_colors, method=colorings.layout.name
    )
    panels = make_panels(colorings.several(keys), style, split)
    if len(panels) == 1:
        subject = "name" if keys[0] == LABEL else keys[0]
        if colorings.is_clusters(subject):
            subject = "cluster, with marker genes" if colorings.markers() else "cluster"
        panels = [replace(panels[0], title=f"{len(positions):,} cells by {subject}")]
    if is_usual and can_draw(panels[0]):
        return render_bitmap(positions, panels[0], style)
    from cellsne.plotting.figure import render_panels

    if split is not None:
        options["ncols"] = options.get("ncols") or min(len(panels) // len(keys), 4)
    return render_panels(positions, panels, style, **options)


def projection_picture(run: StoredRun, placed: np.ndarray, obs: pd.DataFrame, label: str) -> bytes:
    """New cells over the run's map: by the label that they were given, and by its confidence."""
    from cellsne.plotting.figure import render_panels

    key = f"predicted_{label}"
    columns: list[tuple[str, Column | None]] = [(f"{len(obs):,} new cells", None)]
    colors = {}
    if key in obs:
        columns = [(name, read_column(obs[name])) for name in (key, f"{key}_confidence")]
        colors[key] = Colorings(run).colors(label)
    style = Style(vmin=0, vmax=1, stored_colors=colors)
    positions, panels = over_map(run.map.positions, placed, make_panels(columns, style))
    return render_panels(positions, panels, style)


def over_map(
    reference: np.ndarray, placed: np.ndarray, panels: Sequence[Panel]
) -> tuple[np.ndarray, list[Panel]]:
    """The same panels, with the cells of `reference` in grey beneath."""

    def padded(values: np.ndarray, fill: Any) -> np.ndarray:
        return np.concatenate([np.full(len(reference), fill, values.dtype), values])

    def widened(panel: Panel) -> Panel:
        column = panel.column
        if isinstance(column, Groups):
            column = Groups(padded(column.codes, -1), column.names)
        elif column is not None:
            column = padded(column, np.nan)
        shown = np.ones(len(placed), bool) if panel.shown is None else panel.shown
        return replace(panel, column=column, shown=padded(shown, False), beneath=len(reference))

    return np.concatenate([reference, placed]), [widened(panel) for panel in panels]
