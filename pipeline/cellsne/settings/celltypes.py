"""Settings of the clusters, their marker genes and gene scores. None alone changes the map."""

from dataclasses import dataclass
from typing import Literal

from cellsne.errors import InputError
from cellsne.settings.declare import setting

CYCLE = "cell_cycle"


@dataclass(frozen=True, kw_only=True)
class CellTypeSettings:
    resolution: float | tuple[float, ...] | None = setting(
        None,
        "higher gives more clusters; each of several gets a column, and the first gets markers "
        "(default: from 0.3 to 1, by the data)",
        above=0,
        at_most=100,
    )
    fine_clusters: bool = setting(
        True, "also store finer clusters, at three times the resolution", before=False
    )
    markers_by: str | None = setting(
        None, "the obs column whose groups get marker genes (default: the clusters)"
    )
    score: tuple[str, ...] = setting(
        (),
        f"add each cell's score of gene sets to obs: NAME=GENE,GENE, a GMT file, or {CYCLE} for "
        "S_score, G2M_score and phase",
        path=True,
    )
    umap: bool = setting(False, "also lay the cells out by UMAP")
    umap_neighbors: int = setting(
        15, "neighbours of a cell in the UMAP, itself included", at_least=2, at_most=1000
    )
    umap_min_dist: float = setting(
        0.5, "how far apart neighbours stay in the UMAP; less packs tighter", at_least=0, at_most=1
    )
    cluster_method: Literal["leiden", "map"] = setting(
        "leiden",
        "leiden clusters the neighbour graph; map cuts the map itself, and tests no markers",
        before="map",
    )

    @property
    def resolutions(self) -> tuple[float, ...]:
        """Those that were given."""
        given = () if self.resolution is None else self.resolution
        return tuple(dict.fromkeys(given)) if isinstance(given, tuple) else (given,)

    def check_cell_types(self) -> None:
        if self.resolution == ():
            raise InputError("The list of resolutions is empty.", "Give one or more, such as 1.")
        if self.score and getattr(self, "use_rep", None):
            raise InputError(
                "--score works on genes, which --use-rep does not read.",
                "Leave one of the two out.",
            )
        if self.cluster_method == "map" and self.markers_by is not None:
            raise InputError(
                "--cluster-method map tests no markers, so --markers-by would do nothing.",
                "Leave one of the two out.",
            )
