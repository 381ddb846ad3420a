"""What each stage took."""

from cellsne.plotting.colorings import Colorings
from cellsne.report.parts import Bars, Row, Section
from cellsne.settings.execution import format_size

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
    "by_gene": "counts by gene",
}


def section(colorings: Colorings) -> Section:
    costs = [(_STAGES.get(name, name), cost) for name, cost in colorings.run.costs.items()]
    total = sum(cost.seconds for _, cost in costs)
    times = [(name, cost.seconds, f"{cost.seconds:,.2f} s") for name, cost in costs]
    peaks = [(name, cost.memory, format_size(cost.memory)) for name, cost in costs]
    sizes = [(name, cost.disk, format_size(cost.disk)) for name, cost in costs]
    charts = [
        Bars("Time", times, f"{total:,.1f} s in all, when each stage was first finished."),
        Bars("Peak memory", peaks, "Of the whole run while in that stage."),
        Bars("Disk", sizes, "What each stage stores."),
    ]
    return Section("costs", "Time and memory", [Row(charts)], folded=True)
