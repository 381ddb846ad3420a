"""The maps of `cellsne sweep`, and which groups hold in them."""

from collections.abc import Iterator

from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.quality.stability import STABLE
from cellsne.report.parts import Part, Row, Section, SmallMap, Table, score
from cellsne.results.summary import group_stability

# Over all the small maps.
_MOST_DOTS = 80_000


def section(colorings: Colorings) -> Section:
    run = colorings.run
    if "sweep" not in run:
        lead = (
            "This is one map of many that the data allow. “cellsne sweep RUN” makes others, at "
            "several perplexities and starts, and shows here which groups hold."
        )
        return Section("sweep", "Stability", [], lead=lead)
    lead = (
        "Each map has its own random start, and is turned to match the main one. Cohesion is 1 for "
        "a group that keeps to itself and 0 for one mixed by chance; a group is stable if it "
        f"reaches {STABLE} at every perplexity. Cell stability is the group's mean tsne_stability."
    )
    if (dots := _MOST_DOTS // len(run["sweep"].maps)) < run.kept.cells:
        lead += f" A sample of {dots:,} cells is drawn."
    parts = [*_maps(run, dots), Row([*_tables(run)], width=420)]
    return Section("sweep", "Stability", parts, lead=lead, nav="Stability")


def _maps(run: StoredRun, dots: int) -> Iterator[Part]:
    sweep = run["sweep"]
    for row, perplexity in enumerate(sweep.perplexities):
        own = slice(row * sweep.starts, (row + 1) * sweep.starts)
        maps = [
            SmallMap(
                f"Perplexity {perplexity:.3g}",
                block.positions,
                note=f"KL {score(float(block.kl))}, kept {score(measures.neighbors_kept)}",
                most_dots=dots,
            )
            for block, measures in zip(sweep.maps[own], sweep.measures[own], strict=True)
        ]
        yield Row(maps, width=150)


def _tables(run: StoredRun) -> Iterator[Part]:
    for column, groups in group_stability(run).items():
        rows = [
            [
                g["name"],
                f"{g['cells']:,}",
                score(g["cohesion"]),
                score(g["stability"]),
                g["verdict"],
            ]
            for g in groups
        ]
        yield Table(column, ["Group", "Cells", "Cohesion", "Cell stability", ""], rows)
