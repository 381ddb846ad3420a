"""The names that `cellsne suggest` proposed, and what `cellsne compare` found."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd

from cellsne.plotting.colorings import Colorings
from cellsne.report.parts import Axis, Folded, Gene, Mark, Part, Plot, Row, Section, Table, Text
from cellsne.results.comparison import LEVEL, Comparison, overview, significance
from cellsne.stages import compare, suggest

_MOST_GROUPS = 40
_LISTED_GENES = 12
_VOLCANO_DOTS = 600


def suggestions(colorings: Colorings) -> Section | None:
    run = colorings.run
    if suggest.STAGE not in run:
        return None
    rows = [
        [row.cluster, f"{row.n_cells:,}", row.name or "–", f"{row.confidence:.2f}", row.evidence]
        for row in suggest.table(run).itertuples(index=False)
    ]
    lead = (
        f"From {run.settings.suggest_source}. Confidence is near 1 if a type's markers are all "
        "highest in the cluster and no other type fits; it is not a probability. Check the names, "
        "mend suggestions.csv, and store them with “cellsne label RUN RUN/suggestions.csv”."
    )
    header = ["Cluster", "Cells", "Name", "Confidence", "Evidence"]
    table = Table(str(run.settings.suggest_clusters), header, rows)
    return Section("suggested-names", "Suggested names", [table], lead=lead, nav="Suggestions")


def comparison(colorings: Colorings) -> Section | None:
    run = colorings.run
    if compare.STAGE not in run:
        return None
    found, settings = Comparison(run), run.settings
    parts: list[Part] = []
    for condition, rows in overview(found).groupby("condition", sort=False):
        parts += [_overview(rows, str(condition), found.control)]
        parts += _groups(found, rows, colorings.genes.var.index)
    parts += [
        Text(why, f"Genes not tested: {name}", "caution") for name, why in found.skipped.items()
    ]
    parts.append(Folded("Each sample's shares", [_shares(found.shares)]))
    paired = f", paired by “{settings.compare_paired}”" * bool(settings.compare_paired)
    lead = (
        f"The replicates are the {len(found.shares)} samples{paired}, and not their cells. The "
        f"groups are those that “{settings.compare_groups}” had at the time. A finding has an "
        f"adjusted p-value (padj) under {LEVEL:g}. Shares add up to one, so when one group grows, "
        "the others' shares fall."
    )
    title = f"Comparison by “{settings.compare_by}”"
    return Section("conditions", title, parts, lead=lead, nav="Conditions")


def _overview(rows: pd.DataFrame, condition: str, control: str) -> Table:
    def cells(row: pd.Series) -> list[str]:
        genes = [f"{row[n]:,.0f}" if row["tested"] > 0 else "–" for n in ("tested", "up", "down")]
        shares = [f"{row[f'share_{level}']:.1%}" for level in (control, condition)]
        return [row["group"], *genes, *shares, _p(row["padj"])]

    header = ["Group", "Genes tested", "Up", "Down", f"Share in {control}", f"Share in {condition}"]
    body = [cells(row) for _, row in rows.iterrows()]
    return Table(f"{condition} against {control}", [*header, "padj of the share"], body)


def _groups(found: Comparison, rows: pd.DataFrame, names: pd.Index) -> Iterator[Part]:
    """Those with most findings first."""
    rows = rows.assign(called=rows["up"] + rows["down"])[rows["tested"] > 0]
    tables = found.genes.groupby(["group", "condition"])
    for row in rows.sort_values("called", ascending=False, kind="stable")[
        :_MOST_GROUPS
    ].itertuples():
        genes = tables.get_group((row.group, row.condition)).dropna(subset=["pvalue"])
        best = genes[:_LISTED_GENES]
        body: list[list[str | Gene]] = [
            [Gene(int(place)), f"{change:+.2f}", _p(padj)]
            for place, change, padj in zip(
                names.get_indexer(best["gene"]), best["log2_fold_change"], best["padj"], strict=True
            )
        ]
        table = Table("The lowest p-values", ["Gene", "log2 fold change", "padj"], body)
        title = f"{row.group}: {row.up:,.0f} up and {row.down:,.0f} down in {row.condition}"
        yield Folded(title, [Row([_volcano(genes), table])])


def _volcano(genes: pd.DataFrame) -> Plot:
    def mark(style: Literal["dots", "background"], some: pd.DataFrame) -> Mark:
        # The strongest are all kept, and the crowded rest is thinned.
        rest = np.linspace(_VOLCANO_DOTS, len(some) - 1, _VOLCANO_DOTS, dtype=int)
        some = (
            some.iloc[np.union1d(range(_VOLCANO_DOTS), rest)] if len(some) > _VOLCANO_DOTS else some
        )
        x, y = some["log2_fold_change"].to_numpy(), significance(some["pvalue"].to_numpy())
        return Mark(style, x, y)

    is_called = genes["padj"] < LEVEL
    marks = [mark("background", genes[~is_called]), mark("dots", genes[is_called])]
    note = "Findings are in colour. Crowded parts are thinned."
    axes = Axis("log2 fold change"), Axis("−log10 p")
    return Plot("Change and p-value", *axes, [m for m in marks if len(m.x)], note=note)


def _shares(shares: pd.DataFrame) -> Table:
    shown = shares.iloc[:, :_MOST_GROUPS].sort_index(level="condition", sort_remaining=False)
    rows = [[s, c, *(f"{x:.1%}" for x in row)] for (c, s), row in shown.iterrows()]
    return Table("Of its kept cells", ["Sample", "Condition", *shown.columns], rows)


def _p(value: float) -> str:
    return "–" if np.isnan(value) else f"{value:.2g}"
