"""The sections that judge the map."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from cellsne.compat.folders.umap_file import all_layouts
from cellsne.plotting.colorings import Colorings
from cellsne.quality.diagnoses import CHECKED, diagnose
from cellsne.quality.measures import sample_cells
from cellsne.report.parts import Bullets, Row, Section, SmallMap, Text, Tile, score


class _Measure(NamedTuple):
    title: str
    good: str
    meaning: str


_MEASURES = {
    "neighbours_kept": _Measure(
        "Neighbours kept",
        "Higher is better. From 0.1 to 0.4 is usual, and less for more cells.",
        "Share of a cell's 10 nearest cells that are also its nearest on the map.",
    ),
    "nearest_percent_kept": _Measure(
        "Nearest 1% kept",
        "Higher is better. It falls when clusters are broken into pieces.",
        "Share of a cell's nearest 1% of all cells that the map keeps.",
    ),
    "trustworthiness": _Measure(
        "Trustworthiness",
        "Above 0.9 is good. A random map scores 0.5.",
        "Whether neighbours on the map are close in the data.",
    ),
    "class_neighbours_kept": _Measure(
        "Class neighbours kept",
        "Higher is better. Above 0.6, nearby islands are mostly related.",
        "Share of each group's nearest groups that stay nearest on the map.",
    ),
    "distance_correlation": _Measure(
        "Distance correlation",
        "Higher is better. Below 0.5, ignore how far apart islands lie.",
        "Rank correlation of distances between cells, in the data and on the map.",
    ),
    "kl": _Measure(
        "KL divergence",
        "Lower is better, on the same cells and perplexity only.",
        "The cost that t-SNE lowers.",
    ),
}
_MAY_READ = (
    "Neighbourhoods. Cells that sit together are usually alike. Colour by reliability to see "
    "where that fails.",
    "Islands that recur. A group that stays apart across perplexities and random starts is "
    "distinct in the data, though the cause may be technical.",
    "Patterns of colour. Where a gene or a label gathers, you have a lead to test on the counts.",
)
_MAY_NOT_READ = (
    "Cluster sizes. t-SNE evens out density, so area follows the number of cells, not their "
    "variety.",
    "Gaps. Islands far apart need not differ more than islands that touch, and a continuum can "
    "tear.",
    "Axes and shapes. Direction and orientation mean nothing, and another start gives other "
    "outlines.",
)


def section(colorings: Colorings) -> Section:
    run = colorings.run
    own, *others = run.layouts
    linear = next((layout.measures for layout in others if layout.key is None), {})
    cautions = [
        Text(f"{each.finding} {each.remedy}", each.title, "caution")
        for each in diagnose(run["quality"].symptoms)
    ]
    parts = [
        Row([*_tiles(own.measures, linear)], width=180),
        *(cautions or [Text(CHECKED, "No fault found", "good")]),
        Row([Bullets("You may read", _MAY_READ), Bullets("You may not read", _MAY_NOT_READ)], 420),
    ]
    return Section(
        "belief",
        "How far to believe the map",
        parts,
        lead="All but the KL divergence are 1 at best. What counts as good is a rule of thumb.",
        nav="Trust",
        flag=f"{len(cautions)} caution{'s' * (len(cautions) > 1)}" if cautions else "",
    )


def _tiles(own: Mapping[str, float | None], linear: Mapping[str, float | None]) -> Iterator[Tile]:
    for key, (title, good, meaning) in _MEASURES.items():
        baseline = "" if linear.get(key) is None else f" PCA alone scores {score(linear[key])}."
        yield Tile(title, score(own.get(key)), good, meaning + baseline)


def comparison(colorings: Colorings) -> Section:
    run = colorings.run
    layouts = all_layouts(run)
    lead = (
        "PCA tends to keep large distances and to lose neighbours; t-SNE does the reverse. Class "
        f'neighbours are those of "{run["quality"].grouping}". Only t-SNE has a KL divergence.'
    )
    if (scored := len(sample_cells(run.kept.cells))) < run.kept.cells:
        lead += f" Neighbours are scored for {scored:,} random cells, among all cells."
    if all(layout.name != "UMAP" for layout in layouts):
        lead += " “cellsne report RUN --umap” adds UMAP."
    maps = [
        SmallMap(
            layout.name,
            layout.positions,
            [(each.title, score(layout.measures.get(key))) for key, each in _MEASURES.items()],
        )
        for layout in layouts
    ]
    title = "The same cells, drawn in other ways"
    return Section("comparison", title, [Row(maps)], lead=lead, nav="Comparison")
