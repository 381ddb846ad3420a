"""The filters, the variable genes and the principal components."""

from collections.abc import Iterator

import numpy as np

from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.preprocess.cell_qc import LIMITS
from cellsne.report import qc
from cellsne.report.parts import Axis, Bars, Mark, Part, Plot, Row, Section, histogram
from cellsne.results.tables import gene_columns
from cellsne.settings.declare import flag
from cellsne.stages.filter import Filtered

_MOST_DOTS = 3000
_VARIABILITY = {
    "dispersions_norm": "standardised dispersion",
    "variances_norm": "standardised variance",
    "residual_variances": "residual variance",
}


def section(colorings: Colorings) -> Section | None:
    run = colorings.run
    charts = [*_of_cells(run.kept), *_of_genes(run), *_of_components(run)]
    return Section("qc", "Cells and genes", [Row(charts)], nav="Filters") if charts else None


def _of_cells(filtered: Filtered) -> Iterator[Part]:
    for column, values in filtered.cell_measures().items():
        limits = {
            name: at for name, at in filtered.common_limits.items() if LIMITS[name][0] == column
        }
        if column in qc.MEASURES and (limits or filtered.transform == "log1p") and values.any():
            title, unit, _ = qc.MEASURES[column]
            rules = [(at, f"{flag(name)} {at:,.10g}") for name, at in limits.items()]
            advice = (
                "A limit should cut a tail, not a peak."
                if limits
                else "No limit holds for all cells."
            )
            note, log = f"Before filtering. {advice}", column not in qc.MITOCHONDRIAL
            yield histogram(title, unit, values, rules=rules, note=note, log=log)
    if filtered.limits:
        tally = {"kept": filtered.cells} | {
            filtered.in_words(name): lost for name, lost in filtered.dropped.items()
        }
        note = (
            f"A cell counts at the first filter that it fails. Genes kept: {filtered.genes:,} of "
            f"{filtered.input_genes:,}, seen in {filtered.min_cells} or more cells."
        )
        yield Bars("Cells lost at each filter", [(k, v, f"{v:,}") for k, v in tally.items()], note)


def _of_genes(run: StoredRun) -> Iterator[Part]:
    genes = gene_columns(run)
    column = next((name for name in _VARIABILITY if name in genes), None)
    if column is None or not (usable := (genes["means"] > 0) & np.isfinite(genes[column])).any():
        return

    def points(among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shown = np.flatnonzero(usable & among)
        shown = shown[:: len(shown) // _MOST_DOTS + 1]
        return genes["means"][shown], genes[column][shown]

    chosen, normalized = genes["highly_variable"], run["normalize"]
    marks = [Mark("background", *points(~chosen)), Mark("dots", *points(chosen))]
    note = (
        f"Blue: the {normalized.genes:,} chosen by {normalized.method}, which should lie above "
        "the others at every mean. Grey: a sample of the rest."
    )
    yield Plot(
        "Variable genes", Axis("mean", log=True), Axis(_VARIABILITY[column]), marks, (), note
    )


def _of_components(run: StoredRun) -> Iterator[Part]:
    if (model := run["pca"].model) is not None:
        shares = 100 * model.variance_ratio
        note = (
            f"The {len(shares)} components hold {shares.sum():.0f}% of the chosen genes' variance. "
            "They are enough if the bars have levelled off."
        )
        marks = [Mark("bars", np.arange(len(shares) + 1) + 0.5, shares)]
        yield Plot("PCA variance", Axis("component"), Axis("% of variance"), marks, note=note)
