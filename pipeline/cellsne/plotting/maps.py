"""The map as panels of a lettered figure."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from cellsne.core.groups import CLUSTER, LABEL, TSNE_CLUSTER, Groups
from cellsne.plotting.cells import label_room
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.figure import draw_panel
from cellsne.plotting.panels import Panel, Style, make_panels
from cellsne.plotting.sheet import POINTS, Chart

_SIDE = 44
_TITLES = {LABEL: "Cell types", CLUSTER: "Clusters", TSNE_CLUSTER: "Clusters"}


def charts_of_run(
    colorings: Colorings, keys: Sequence[str], style: Style, split_by: str | None
) -> list[Chart]:
    groups = colorings.group_names(keys, style.groups)
    style = replace(
        style, groups=groups, stored_colors=colorings.input_colors, method=colorings.layout.name
    )
    split = None if split_by is None else colorings[split_by]
    panels = make_panels(colorings.several(keys), style, split)
    panels = [replace(panel, title=_TITLES.get(panel.title, panel.title)) for panel in panels]
    return map_charts(colorings.layout.positions, panels, style)


def map_charts(positions: np.ndarray, panels: Sequence[Panel], style: Style) -> list[Chart]:
    style = replace(style, font_size=style.font_size or POINTS - 1)

    def draw(panel: Panel, ax: Axes) -> None:
        draw_panel(ax, positions, panel, style)
        ax.set_title(panel.title, loc="left", fontsize=POINTS + 1)
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize(POINTS - 1)

    def chart(panel: Panel) -> Chart:
        key = 12.0 if style.legend else 0.0
        if style.legend and panel.has_key and isinstance(panel.column, Groups):
            names = panel.column.names
            key = (0.85 * label_room(names) + 14) * -(-min(len(names), 120) // 20)
        return Chart(
            partial(draw, panel), _SIDE + key, lambda width: np.clip(width - key, 30, 100) + 8
        )

    return list(map(chart, panels))
