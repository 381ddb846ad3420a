"""The markers stage: every gene, tested in each cluster against the other cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellsne.celltypes.markers import BAND_ENTRIES, RankTest, bands_of, rank_sums
from cellsne.cluster.budget import MemoryEstimate
from cellsne.errors import InputError
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.gene_sets import matching
from cellsne.preprocess.sums import typed
from cellsne.quality.labels import CLUSTER, LEIDEN, Groups
from cellsne.readers.frames import pack_json, unpack_json
from cellsne.readers.source import Source
from cellsne.records import Record, join
from cellsne.settings import Settings
from cellsne.stages import clusters, filter, normalize, transpose
from cellsne.stages.contract import Columns, Context, Size, Stage

MOST_GROUPS = 1000
_NAMING_GENES = 4


class Intersections(Record):
    """Of the groupings. Their groups are numbered on, each grouping ending with its ungrouped."""

    of_cells: np.ndarray
    parents: np.ndarray  # (intersections, groupings): the groups that each belongs to
    sizes: np.ndarray  # of the groups
    names: np.ndarray  # JSON: each grouping's column, and the names of its groups


class BandSums(Record):
    sums: np.ndarray  # (genes, groups, 3)


class SpecificGenes(Record):
    genes: np.ndarray  # JSON: for each column and each of its groups, places among all genes


@dataclass(frozen=True)
class Markers:
    # The column whose markers are reported. The clusters are always tested too, to name them.
    column: str
    groups: Intersections
    bands: Sequence[BandSums]
    transform: Transform
    specific: SpecificGenes

    def names(self, column: str) -> list[str]:
        return dict(unpack_json(self.groups.names))[column]

    def test(self, column: str) -> RankTest:
        """Over all the genes of the input."""
        return _tests(self.groups, self.bands, self.transform)[column]

    def specific_genes(self) -> dict[str, list[list[int]]]:
        """For each tested column, the few genes that tell each of its groups best."""
        return unpack_json(self.specific.genes)


def _tests(
    groups: Intersections, bands: Sequence[BandSums], transform: Transform
) -> dict[str, RankTest]:
    sums, sizes, tests, first = join(bands).sums.swapaxes(0, 1), groups.sizes, {}, 0
    for column, names in unpack_json(groups.names):
        own = slice(first, first + len(names) + 1)
        tests[column], first = RankTest(sums[own], sizes[own], transform), own.stop
    return tests


def _input_columns(settings: Settings) -> list[str]:
    own = (None, CLUSTER, *clusters.column_names(settings.resolutions))
    return [] if settings.markers_by in own else [str(settings.markers_by)]


def _compute(context: Context) -> Markers:
    runner, by_gene, asked = context.runner, context[transpose.STAGE], context.settings.markers_by
    column = LEIDEN if asked in (None, CLUSTER) else str(asked)
    given = context[clusters.STAGE], column, context.columns, context[filter.STAGE]
    groups = runner.once("groups", _intersect, *given)
    bands = bands_of(by_gene.lengths.nonzeros)
    sums = runner.map("ranks", _rank, len(bands), by_gene, bands, groups)
    transform = context[normalize.STAGE].transform
    specific = runner.once("specific", _specific, groups, sums, transform, context["ingest"])
    return Markers(column, groups, sums, transform, specific)


def _intersect(
    found: clusters.Clusters, column: str, columns: Columns | None, filtered: filter.Filtered
) -> Intersections:
    groupings = {name: each for name, each in found.columns().items() if name in (LEIDEN, column)}
    if columns is not None:
        labels = columns.read("markers_by", [column])[column][filtered.cell_mask()]
        groupings[column] = _as_groups(labels)
    codes, first = [], 0
    for groups in groupings.values():
        if len(groups.names) > MOST_GROUPS:
            raise InputError(
                f"There are {len(groups.names):,} clusters, and markers are tested for at most "
                f"{MOST_GROUPS:,}.",
                "Lower --resolution, raise --perplexity, or stop with --until quality.",
            )
        codes.append(first + np.where(groups.codes < 0, len(groups.names), groups.codes))
        first += len(groups.names) + 1
    shape = (first,) * len(codes)
    pairs, of_cells = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
    # The last row holds no cell. It makes room for the last group, which may be empty.
    parents = np.column_stack(np.unravel_index(np.append(pairs, first ** len(codes) - 1), shape))
    return Intersections(
        of_cells=of_cells.astype(np.uint32),
        parents=parents,
        sizes=np.bincount(np.concatenate(codes), minlength=first),
        names=pack_json([[name, groups.names] for name, groups in groupings.items()]),
    )


def _as_groups(labels: pd.Series) -> Groups:
    values = pd.Categorical(labels).remove_unused_categories()
    count = len(values.categories)
    if not 0 < count <= min(MOST_GROUPS, len(values) // 2):
        raise InputError(
            f'--markers-by: "{labels.name}" has {count:,} values for {len(values):,} kept cells, '
            "so it is not a column of groups.",
            f"Name a column of at most {MOST_GROUPS:,} groups, such as cell types or conditions.",
        )
    return Groups(values.codes.astype(np.int32), [str(name) for name in values.categories])


def _rank(
    index: int, by_gene: transpose.Transposed, bands: list[range], groups: Intersections
) -> BandSums:
    genes, of_cells = bands[index], typed(groups.of_cells, np.uint32)
    lengths = by_gene.lengths.rows(genes.start, genes.stop).nonzeros
    return BandSums(sums=rank_sums(by_gene.chunks, genes, lengths, of_cells, groups.parents))


def _specific(
    groups: Intersections, bands: Sequence[BandSums], transform: Transform, source: Source
) -> SpecificGenes:
    eligible = ~matching(source.var(), ["mito", "ribo"])[0]
    tests = _tests(groups, bands, transform).items()
    genes = {column: test.specific_genes(eligible, _NAMING_GENES) for column, test in tests}
    return SpecificGenes(genes=pack_json(genes))


def _summary(markers: Markers) -> Iterator[str]:
    if markers.column != LEIDEN:
        yield f'markers of the {len(markers.names(markers.column)):,} groups of "{markers.column}"'


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    band = min(BAND_ENTRIES, int(size.cells * size.nonzeros))
    return MemoryEstimate(40 * size.cells, 8 * band + 16 * size.cells)


STAGE = Stage(
    name="markers",
    version=1,
    result=Markers,
    compute=_compute,
    summary=_summary,
    reads=(clusters.STAGE, transpose.STAGE),
    settings=("markers_by",),
    columns=_input_columns,
    applies=transpose.STAGE.applies,
    memory=_memory,
)
