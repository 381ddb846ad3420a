"""The report's charts, as specifications that charts.js draws."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cellsne.core.records import join
from cellsne.engine.stored import StoredRun
from cellsne.results.tables import gene_columns
from cellsne.settings.declare import flag
from cellsne.settings.execution import format_size
from cellsne.stages.filter import LIMITS

Chart = dict[str, Any]

_BINS = 48
_MOST_DOTS = 3000
QC = {
    "n_genes_by_counts": ("Genes in a cell", "genes"),
    "total_counts": ("Counts in a cell", "counts"),
    "pct_counts_mt": ("Mitochondrial share", "% of counts"),
}
_VARIABILITY = {
    "dispersions_norm": "standardised dispersion",
    "variances_norm": "standardised variance",
    "residual_variances": "residual variance",
}
# Those stages whose names do not say what they do.
_STAGES = {
    "ingest": "reading",
    "filter": "filters",
    "singlets": "filters, less doublets",
    "normalize": "variable genes",
    "pca": "PCA",
    "harmony": "Harmony",
    "neighbors": "neighbours",
    "sigma": "bandwidths",
    "affinity": "affinities",
    "embed": "the map",
    "quality": "its measures",
}


def charts(run: StoredRun) -> dict[str, list[Chart]]:
    """By the id of the element that holds them."""
    return {
        "optimizer": list(_of_optimizer(run)),
        "qc": [*_of_cells(run), *_of_genes(run), *_of_components(run)],
        "costs": list(_of_costs(run)),
    }


def _of_optimizer(run: StoredRun) -> Iterator[Chart]:
    embedding, bandwidths = run.map, run["sigma"]
    steps, kl, gradient, _ = embedding.history.T
    phases = 0 < embedding.early_steps < embedding.steps
    rules = [(embedding.early_steps, "early phase ends")] if phases else []
    note = f"It should level off. The run ended because {embedding.stop_reason}."
    yield _plot("KL divergence", note, "step", "KL", [_mark("line", steps, kl)], rules)
    if (moving := gradient > 0).any():
        marks = [_mark("line", steps[moving], gradient[moving])]
        note = "It should end far below its peak."
        yield _plot("Gradient", note, "step", "norm", marks, rules, log="y")
    graph = run["neighbors"]
    sigma = join(bandwidths.blocks).sigma[:, 0]
    note = (
        f"The width that gives a cell perplexity {bandwidths.perplexities[0]:.3g}; small in dense "
        f"regions. Cells with no such width: {bandwidths.unreachable:,}."
    )
    yield _histogram("Bandwidth σ", note, "σ", sigma[np.isfinite(sigma)], log=True)
    note = (
        "1 if a cell's true neighbours lie next to it, 0 if no nearer than chance. The "
        f"{graph.method} search found {graph.recall:.1%} of them."
    )
    yield _histogram("Reliability", note, "score", run["quality"].cells.reliability, log=False)


def _of_cells(run: StoredRun) -> Iterator[Chart]:
    filtered = run.kept
    for column, values in filtered.cell_measures().items():
        limits = {name: at for name, at in filtered.limits.items() if LIMITS[name][0] == column}
        if column in QC and (limits or (filtered.transform == "log1p" and values.any())):
            title, unit = QC[column]
            rules = [(at, f"{flag(name)} {at:,.10g}") for name, at in limits.items()]
            note = "Before filtering." + ("" if limits else " No limit was set.")
            yield _histogram(title, note, unit, values, rules, log=column != "pct_counts_mt")
    if filtered.limits:
        tally = {"kept": filtered.cells} | {
            LIMITS[name][1].format(filtered.limits[name]): lost
            for name, lost in filtered.dropped.items()
        }
        note = (
            f"A cell counts at the first filter that it fails. Genes kept: {filtered.genes:,} of "
            f"{filtered.input_genes:,}, seen in {filtered.min_cells} or more cells."
        )
        yield _amounts(
            "Cells lost at each filter", note, [(k, v, f"{v:,}") for k, v in tally.items()]
        )


def _of_genes(run: StoredRun) -> Iterator[Chart]:
    genes = gene_columns(run)
    column = next((name for name in _VARIABILITY if name in genes), None)
    if column is None:
        return
    usable = (genes["means"] > 0) & np.isfinite(genes[column])
    marks = []
    for kind, among in (
        ("background", ~genes["highly_variable"]),
        ("dots", genes["highly_variable"]),
    ):
        shown = np.flatnonzero(usable & among)
        shown = shown[:: len(shown) // _MOST_DOTS + 1]
        marks.append(_mark(kind, genes["means"][shown], genes[column][shown]))
    normalized = run["normalize"]
    note = (
        f"Blue: the {normalized.genes:,} chosen by {normalized.method}. Grey: a sample of the rest."
    )
    if usable.any():
        yield _plot("Variable genes", note, "mean", _VARIABILITY[column], marks, log="x")


def _of_components(run: StoredRun) -> Iterator[Chart]:
    if (model := run["pca"].model) is not None:
        shares = 100 * model.variance_ratio
        note = (
            f"The {len(shares)} components hold {shares.sum():.0f}% of the chosen genes' variance."
        )
        marks = [_mark("bars", np.arange(len(shares) + 1) + 0.5, shares)]
        yield _plot("PCA variance", note, "component", "% of variance", marks)


def _of_costs(run: StoredRun) -> Iterator[Chart]:
    costs = [(_STAGES.get(name, name), cost) for name, cost in run.costs.items()]
    total = sum(cost.seconds for _, cost in costs)
    times = [(name, cost.seconds, f"{cost.seconds:,.2f} s") for name, cost in costs]
    yield _amounts("Time", f"{total:,.1f} s in all, when each stage was first finished.", times)
    peaks = [(name, cost.memory, format_size(cost.memory)) for name, cost in costs]
    yield _amounts("Peak memory", "Of the whole run while in that stage.", peaks)
    sizes = [(name, cost.disk, format_size(cost.disk)) for name, cost in costs]
    yield _amounts("Disk", "What each stage stores.", sizes)


def _mark(kind: str, x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    def short(values: np.ndarray) -> list[float]:
        return [float(f"{value:.6g}") for value in values.tolist()]

    return {"kind": kind, "x": short(x), "y": short(y)}


def _plot(
    title: str,
    note: str,
    across: str,
    up: str,
    marks: list[dict[str, Any]],
    rules: Sequence[tuple[float, str]] = (),
    log: str = "",
) -> Chart:
    """`log` names the axis, if any, that is logarithmic."""
    return {
        "title": title,
        "note": note,
        "across": {"name": across, "log": log == "x"},
        "up": {"name": up, "log": log == "y"},
        "marks": marks,
        "rules": [{"at": at, "name": name} for at, name in rules if at > 0 or log != "x"],
    }


def _histogram(
    title: str,
    note: str,
    unit: str,
    values: np.ndarray,
    rules: Sequence[tuple[float, str]] = (),
    *,
    log: bool,
) -> Chart:
    if log := log and bool((values > 0).any()):
        if zeros := int((values <= 0).sum()):
            note += f" Cells at zero, not drawn: {zeros:,}."
        values = np.log(values[values > 0], dtype=np.float64)
    counts, edges = np.histogram(values.astype(np.float64).round(4), _BINS)
    marks = [_mark("bars", np.exp(edges) if log else edges, counts)]
    return _plot(title, note, unit, "cells", marks, rules, log="x" if log else "")


def _amounts(title: str, note: str, rows: Sequence[tuple[str, float, str]]) -> Chart:
    amounts = [{"name": name, "value": value, "text": text} for name, value, text in rows]
    return {"title": title, "note": note, "amounts": amounts}
