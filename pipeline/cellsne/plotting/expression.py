"""Genes across groups of cells: dot plots, heat maps and violins."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter1d

from cellsne.core.groups import Groups
from cellsne.plotting.cells import Cells, label_room, shortened
from cellsne.plotting.sheet import INK, Chart

# Millimetres for a row or a column that has a label.
_PITCH = 3.6
_HEATMAP_CELLS = 600
_VIOLIN_BINS = 120


def _genes_and_groups(
    cells: Cells,
    genes: Sequence[str],
    group_by: str | None,
    only: Sequence[str],
    split_by: str | None,
) -> tuple[Sequence[str], Groups]:
    """A chart's genes and its rows of groups. The genes are chosen before the groups are split."""
    groups = cells.few_groups(cells.grouping(group_by), only)
    genes = cells.genes(genes, groups)
    if split_by:
        groups = groups.crossed(cells.few_groups(split_by))
    return genes, groups


def dotplot(
    cells: Cells,
    genes: Sequence[str],
    group_by: str | None,
    only: Sequence[str] = (),
    split_by: str | None = None,
    cmap: str | None = None,
) -> list[Chart]:
    """A dot's area is the share of a group's cells that express a gene; its colour, their mean."""
    genes, groups = _genes_and_groups(cells, genes, group_by, only, split_by)
    each = (np.c_[np.nan_to_num(v), v > 0].astype(float) for v in cells.values(genes))
    means, shares = np.array(list(map(groups.means, each))).T

    def draw(ax: Axes) -> None:
        room = ax.figure.bbox.width * 72 / ax.figure.dpi - 2.83 * (label_room(groups.names) + 24)
        area = np.clip(0.95 * room / len(genes), 3, 9.5) ** 2
        y, x = np.indices(means.shape).reshape(2, -1)
        dots = ax.scatter(x, y, area * shares.ravel(), means.ravel(), cmap=cmap or "Reds")
        dots.set(edgecolor="#8a9099", linewidth=0.25, clim=(min(means.min(), 0), means.max() or 1))
        ax.set(xlim=(-0.7, len(genes) - 0.3), ylim=(len(groups.names) - 0.4, -0.6))
        ax.set_xticks(range(len(genes)), map(shortened, genes), rotation=90)
        ax.set_yticks(range(len(groups.names)), map(shortened, groups.names))
        steps = (0.25, 0.5, 1)
        keys = [
            Line2D([], [], marker="o", ls="", mew=0, c="#8a9099", ms=(area * s) ** 0.5)
            for s in steps
        ]
        ax.legend(
            keys,
            [f"{step:.0%}" for step in steps],
            title="cells",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
            handletextpad=0.1,
            frameon=False,
        )
        _color_bar(ax, dots, "mean", 0.4)

    height = max(_PITCH * 1.15 * len(groups.names), 32) + label_room(genes) + 6
    return [Chart(draw, _PITCH * len(genes) + label_room(groups.names) + 24, lambda _: height)]


def heatmap(
    cells: Cells,
    genes: Sequence[str],
    group_by: str | None,
    only: Sequence[str] = (),
    split_by: str | None = None,
    cmap: str | None = None,
) -> list[Chart]:
    """A column for each of a random sample of cells. Every group is equally wide."""
    genes, groups = _genes_and_groups(cells, genes, group_by, only, split_by)
    count, rng = len(groups.names), np.random.default_rng(0)
    each = max(_HEATMAP_CELLS // count, 10)
    # The cells of a small group are drawn wider.
    shown = np.concatenate(
        [
            rng.permutation(np.flatnonzero(groups.codes == group))[np.arange(each) * size // each]
            for group, size in enumerate(groups.sizes)
        ]
    )
    rows = []
    for values in cells.values(genes):
        spread = np.nanstd(values, dtype=float)
        rows.append((values[shown] - np.nanmean(values, dtype=float)) / (spread or 1))

    def draw(ax: Axes) -> None:
        extent = (0, count, len(genes) - 0.5, -0.5)
        image = ax.imshow(
            rows, cmap or "RdBu_r", aspect="auto", interpolation="nearest", extent=extent
        )
        image.set_clim(-2.5, 2.5)
        ax.vlines(range(1, count), *extent[2:], color=INK, lw=0.4)
        ax.set_xticks(np.arange(count) + 0.5, map(shortened, groups.names), **slanted(groups.names))
        ax.set_yticks(range(len(genes)), map(shortened, genes))
        ax.spines[:].set_visible(False)
        _color_bar(ax, image, "z-score", 0.5)

    height = max(3 * len(genes), 25) + 0.75 * label_room(groups.names) + 8
    return [Chart(draw, max(5 * count, 55) + label_room(genes) + 16, lambda _: height)]


def violins(
    cells: Cells,
    keys: Sequence[str],
    group_by: str | None,
    only: Sequence[str] = (),
    split_by: str | None = None,
) -> list[Chart]:
    """A panel for each gene or score. A line marks the quartiles, and a dot the median."""
    column = cells.grouping(group_by)
    groups = cells.few_groups(column, only)
    split = cells.few_groups(split_by) if split_by else None
    colors = (
        cells.colors(split_by, split.names)
        if split_by and split
        else cells.colors(column, groups.names)
    )
    keys = cells.genes(keys, groups, most=1)
    parts = len(split.names) if split else 1
    codes = groups.codes.astype(np.int64) * parts + (split.codes if split else 0)
    codes[(groups.codes < 0) | (split.codes < 0 if split else False)] = -1
    order = np.argsort(codes, kind="stable")
    ends = codes[order].searchsorted(np.arange(len(groups.names) * parts + 1))

    def draw(
        key: str, shapes: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]], ax: Axes
    ) -> None:
        for code, heights, density, (low, median, high) in shapes:
            group, part = divmod(code, parts)
            x, half = group + 0.86 * ((part + 0.5) / parts - 0.5), 0.41 / parts * density
            color = colors[part if split else group]
            ax.fill_betweenx(heights, x - half, x + half, color=color, lw=0.3)
            ax.plot([x, x], [low, high], color=INK, lw=0.7)
            ax.plot(x, median, "o", ms=2, mfc="white", mec=INK, mew=0.4)
        ax.set_xticks(
            range(len(groups.names)), map(shortened, groups.names), **slanted(groups.names)
        )
        ax.set(
            xlim=(-0.6, len(groups.names) - 0.4),
            ylabel="value" if key in cells.obs else "expression",
        )
        ax.set_title(shortened(key), loc="left")
        if split:
            color_key(ax, split.names, colors)

    width = max(len(groups.names) * max(5, 3.2 * parts) + 16 + 18 * bool(split), 58)
    height = 42 + 0.75 * label_room(groups.names)
    return [
        Chart(partial(draw, key, list(_shapes(values[order], ends))), width, lambda _: height)
        for key, values in zip(keys, cells.values(keys), strict=True)
    ]


def _shapes(
    values: np.ndarray, ends: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """For each run of values: its number, heights, a density at most 1, and the quartiles."""
    for code, own in enumerate(np.split(values, ends)[1:-1]):
        if not len(own := own[np.isfinite(own)].astype(float)):
            continue
        counts, edges = np.histogram(own, _VIOLIN_BINS)
        # Scott's rule, on bins, so that the cost of the density does not grow with the cells.
        bandwidth = own.std() * len(own) ** -0.2 / (edges[1] - edges[0])
        density = gaussian_filter1d(counts.astype(float), max(bandwidth, 1.5), mode="constant")
        heights = np.linspace(own.min(), own.max(), _VIOLIN_BINS)
        yield code, heights, density / density.max(), np.quantile(own, [0.25, 0.5, 0.75])


def slanted(names: Sequence[str]) -> dict[str, Any]:
    """How labels below an axis are set, so that long ones do not collide."""
    is_short = max(map(len, names)) <= 2
    return {} if is_short else {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def color_key(ax: Axes, names: Sequence[str], colors: Sequence[str]) -> None:
    patches = [Patch(color=color) for color in colors]
    key = ax.legend(
        patches,
        ["-"] * len(names),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        handlelength=0.8,
        frameon=False,
    )
    # Set afterwards, since a legend would drop "_name".
    for text, name in zip(key.get_texts(), names, strict=True):
        text.set_text(shortened(name, 20))


def _color_bar(ax: Axes, scale: ScalarMappable, title: str, height: float) -> None:
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.025, 0, 0.018, height)), label=title)
    bar.ax.spines[:].set_visible(False)
