"""The dot plots of each group's markers."""

from cellsne.plotting.colorings import Colorings
from cellsne.report.parts import DotPlots, Section


def section(colorings: Colorings) -> Section | None:
    if "markers" not in colorings.run:
        return None
    lead = (
        "The genes that tell the groups apart, from which to name cell types. A dot's area is the "
        "share of the group's cells that express the gene. Its colour is the mean over all the "
        "group's cells, zeros included, scaled for each gene from zero (or its lowest mean, if "
        "that is negative) to its highest mean in any group. So colours compare groups, and not "
        "genes. Click a gene to see it on the map."
    )
    return Section("dots", "Cell types and their markers", [DotPlots()], lead=lead, nav="Markers")
