"""Conditions side by side: each sample's shares of the groups, and volcano plots of genes."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cellsne.analysis.design import Design
from cellsne.errors import InputError
from cellsne.plotting.cells import Cells, label_room, places_of, shortened
from cellsne.plotting.expression import color_key, slanted
from cellsne.plotting.palette import group_colors
from cellsne.plotting.sheet import INK, POINTS, Chart
from cellsne.results.comparison import LEVEL, Comparison, significance

_UP, _DOWN, _NEITHER = "#d55e00", "#0072b2", "#c3c7cd"
_NAMED_GENES = 8


def shares_of(
    cells: Cells, by: str | None, sample: Sequence[str], group_by: str | None
) -> pd.DataFrame:
    """Each group's share of each sample's cells, as in `Comparison.shares`."""
    if not by or not sample:
        raise InputError(
            "A composition is drawn by condition and by sample.",
            "Give --by and --sample, or run `cellsne compare` first and leave out --group-by.",
        )
    samples, groups = cells.groups(sample[0]), cells.few_groups(cells.grouping(group_by))
    for name in sample[1:]:
        samples = samples.crossed(cells.groups(name))
    cells.few_groups(by)
    conditions = Design.of(cells.obs[[by]], samples, by, None, None).table[by].array
    index = pd.MultiIndex.from_arrays([conditions, samples.names], names=["condition", "sample"])
    return pd.DataFrame(samples.counts_by(groups) / samples.sizes[:, None], index, groups.names)


def composition(
    shares: pd.DataFrame, only: Sequence[str] = (), tests: pd.DataFrame | None = None
) -> list[Chart]:
    """A bar for each condition's mean, a point for each sample, and a star for each finding."""
    if only:
        shares = shares.iloc[:, places_of(only, list(shares.columns), "The composition")]
    by_condition = dict(list((100 * shares).groupby(level="condition", observed=True)))
    groups = list(shares.columns)
    colors, count = group_colors(len(by_condition)), len(by_condition)
    found = (
        []
        if tests is None
        else tests[tests["padj"] < LEVEL][["group", "condition"]].values.tolist()
    )

    def draw(ax: Axes) -> None:
        for number, (condition, own) in enumerate(by_condition.items()):
            x = np.arange(len(groups)) + 0.8 * ((number + 0.5) / count - 0.5)
            ax.bar(x, own.mean(), 0.76 / count, color=colors[number], alpha=0.4, lw=0)
            aside = ((np.arange(len(own)) + 0.5) / len(own) - 0.5) * 0.5 / count
            spots = (x + aside[:, None]).ravel(), own.to_numpy().ravel()
            ax.scatter(
                *spots, 6, colors[number], edgecolors=INK, linewidths=0.25, clip_on=False, zorder=3
            )
            for at, group in zip(x, groups, strict=True):
                if [group, condition] in found:
                    ax.annotate(
                        "*", (at, own[group].max()), (0, 1), textcoords="offset points", ha="center"
                    )
        ax.set_xticks(range(len(groups)), map(shortened, groups), **slanted(groups))
        ax.set(xlim=(-0.6, len(groups) - 0.4), ylabel="% of a sample's cells")
        if found:
            ax.set_title(f"* padj < {LEVEL:g}", loc="right", size=POINTS)
        color_key(ax, [f"{name} (n = {len(own)})" for name, own in by_condition.items()], colors)

    width = max(len(groups) * max(5, 2.8 * count) + 40, 85)
    return [Chart(draw, width, lambda _: 48 + 0.75 * label_room(groups))]


def tested_composition(comparison: Comparison, only: Sequence[str] = ()) -> list[Chart]:
    return composition(comparison.shares, only, comparison.composition)


def volcanoes(
    table: pd.DataFrame, only: Sequence[str] = (), genes: Sequence[str] = ()
) -> list[Chart]:
    """A panel for each group and condition of a table like `genes.csv`."""
    if lacking := [
        c for c in ("group", "gene", "log2_fold_change", "pvalue", "padj") if c not in table
    ]:
        raise InputError(
            f'The table has no column "{lacking[0]}".', "Give the genes of a comparison."
        )
    if table.empty:
        raise InputError(
            "The comparison has tested no genes.", "Run `cellsne compare` with --genes."
        )
    table = table.assign(group=table["group"].astype(str), condition=table.get("condition", ""))
    names = table["group"].unique().tolist()
    chosen = [names[at] for at in places_of(only, names, "The test of genes")] or names
    has_several = table["condition"].nunique() > 1
    return [
        Chart(
            partial(_volcano, rows, f"{group}: {condition}" if has_several else group, genes),
            56,
            lambda width: min(width, 90),
        )
        for group in chosen
        for condition, rows in table[table["group"] == group].groupby("condition", sort=False)
    ]


def _volcano(rows: pd.DataFrame, title: str, genes: Sequence[str], ax: Axes) -> None:
    rows = rows.dropna(subset=["pvalue", "log2_fold_change"]).sort_values("pvalue", kind="stable")
    x, y = rows["log2_fold_change"].to_numpy(), significance(rows["pvalue"].to_numpy())
    is_called = (rows["padj"] < LEVEL).to_numpy()
    colors = np.where(is_called, np.where(x > 0, _UP, _DOWN), _NEITHER)
    ax.scatter(x[::-1], y[::-1], 3, colors[::-1], linewidths=0, rasterized=len(x) > 2000)
    reach, top = 1.15 * np.abs(x).max(initial=1), 1.12 * y.max(initial=2)
    ax.set(xlim=(-reach, reach), ylim=(0, top), xlabel="log2 fold change", ylabel="−log10 p")
    up, down = (is_called & (x > 0)).sum(), (is_called & (x < 0)).sum()
    ax.set_title(f"{shortened(title, 28)}\n{up:,} up, {down:,} down", loc="left")
    symbols = rows.get("symbol", rows["gene"]).astype(str).to_numpy()
    wanted = np.isin(symbols, genes) | rows["gene"].isin(genes) if len(genes) else is_called
    spots = {
        symbols[at]: (x[at] / reach / 2 + 0.5, y[at] / top) for at in np.flatnonzero(wanted)[:60]
    }
    _name_points(ax, spots, len(genes) or _NAMED_GENES)


def _name_points(ax: Axes, spots: Mapping[str, tuple[float, float]], most: int) -> None:
    """Each name goes beside its point, if there is room. Places are shares of the axes."""
    size = POINTS - 1
    across, up = 1.15 * size * ax.figure.dpi / 72 / np.array(ax.bbox.size)
    taken: list[tuple[float, float, float]] = []
    for name, (x, y) in spots.items():
        width = 0.66 * across * len(name)
        # The outer side has fewer points.
        sides = (x - width - 0.02, x + 0.02)[:: -1 if x > 0.5 else 1]
        places = ((left, y + rise * up) for rise in (0, 1, -1) for left in sides)
        for left, middle in places:
            is_clear = all(
                abs(middle - m) > up or left > b or left + width < a for a, b, m in taken
            )
            if len(taken) < most and is_clear and 0 < left < 1.03 - width and up / 2 < middle < 1:
                taken.append((left, left + width, middle))
                end, side = (left, "left") if left > x else (left + width, "right")
                label = ax.text(end, middle, name, transform=ax.transAxes, size=size, ha=side)
                label.set(va="center", bbox={"fc": "#ffffffb8", "lw": 0, "pad": 0.5})
                ax.plot(x, y, "o", transform=ax.transAxes, ms=2.6, mfc="none", mec=INK, mew=0.5)
                if middle != y:
                    ax.plot([x, end], [y, middle], transform=ax.transAxes, color=INK, lw=0.3)
                break
