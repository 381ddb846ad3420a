"""The markers stage: every gene, tested in each cluster against the other cells.

It is the last to read the input, so it also keeps every gene of some cells, for the report.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cellsne.analysis import rank_sums
from cellsne.analysis.marker_tables import (
    TABLE_GENES,
    Order,
    entry_parts,
    marker_table,
    rank_genes_groups,
)
from cellsne.analysis.markers import RankTest
from cellsne.analysis.rank_sums import Bands, Chunk, Levels
from cellsne.core.frames import pack_json, unpack_json
from cellsne.core.groups import CLUSTER, TSNE_CLUSTER, Groups
from cellsne.core.records import Record, join
from cellsne.core.shuffle import Shuffle
from cellsne.core.sparse import Csr, SparseRows, compact, stack
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.expression import Transform
from cellsne.preprocess.gene_sets import ribosomal
from cellsne.preprocess.sums import add_up
from cellsne.quality.labels import names_a_batch
from cellsne.quality.sampling import choose_cells
from cellsne.readers.source import Source, cells_per_block
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages import clusters, filter, normalize
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts.filtered_counts import FilteredCounts
from cellsne.stages.parts.grouping import MOST_GROUPS, checked_groups
from cellsne.stages.published import Entries, Wanted, Work
from cellsne.store.manifest import MARKERS

# About as many non-zeros as a report can hold.
SAMPLE_ENTRIES = 12_000_000
_NAMING_GENES = 4
_CHUNK_CELLS = 8192


class Groupings(Record):
    """Several groupings of the cells.

    Group numbers run on from one grouping to the next; the last of each holds its unlabelled cells.
    """

    of_cells: np.ndarray  # (groupings, kept cells)
    sizes: np.ndarray  # of the groups
    names: np.ndarray  # JSON: each grouping's column, and the names of its groups
    is_sampled: np.ndarray  # of each cell of the input

    @classmethod
    def numbered_on(cls, groupings: Mapping[str, Groups], is_sampled: np.ndarray) -> "Groupings":
        codes, first = [], 0
        for groups in groupings.values():
            codes.append(first + np.where(groups.codes < 0, len(groups.names), groups.codes))
            first += len(groups.names) + 1
        return cls(
            of_cells=np.array(codes, np.uint16),
            is_sampled=is_sampled,
            sizes=np.bincount(np.concatenate(codes), minlength=first),
            names=pack_json([[name, groups.names] for name, groups in groupings.items()]),
        )


class CountsByBand(Chunk, SparseRows):
    """One chunk's counts by gene, and the full rows of the cells that the report samples."""


class Sample(SparseRows):
    """The counts of every gene of the input, in some of the kept cells."""

    cells: np.ndarray  # their places among the kept, rising
    depth_genes: np.ndarray


class BandSums(Record):
    sums: np.ndarray  # (genes, groups, 3)


class SpecificGenes(Record):
    genes: np.ndarray  # JSON: for each column and each of its groups, places among all genes


@dataclass(frozen=True)
class Markers:
    # The column whose markers are reported. The clusters are always tested too, to name them.
    column: str
    groups: Groupings
    bands: Sequence[BandSums]
    transform: Transform
    specific: SpecificGenes
    sample: Sample

    def names(self, column: str) -> list[str]:
        return dict(unpack_json(self.groups.names))[column]

    def test(self, column: str) -> RankTest:
        """A column's rank test, over all the genes of the input."""
        return self._tests[column]

    def table(
        self, var: pd.DataFrame, top: int | None = TABLE_GENES, by: Order = "score"
    ) -> pd.DataFrame:
        """Each group's `top` genes."""
        return marker_table(self.test(self.column), self.names(self.column), var, top, by)

    @cached_property
    def _tests(self) -> dict[str, RankTest]:
        return _tests(self.groups, self.bands, self.transform)

    def specific_genes(self) -> dict[str, list[list[int]]]:
        """For each tested column, the few genes that tell each of its groups best."""
        return unpack_json(self.specific.genes)


def _tests(
    groups: Groupings, bands: Sequence[BandSums], transform: Transform
) -> dict[str, RankTest]:
    sums, sizes, tests, first = join(bands).sums.swapaxes(0, 1), groups.sizes, {}, 0
    for column, names in unpack_json(groups.names):
        own = slice(first, first + len(names) + 1)
        tests[column], first = RankTest(sums[own], sizes[own], transform), own.stop
    return tests


def _columns(settings: Settings) -> list[str]:
    """The grouping that is tested beside the clusters, if there is one."""
    is_clusters = settings.markers_by in (None, CLUSTER, TSNE_CLUSTER)
    return [] if is_clusters else [str(settings.markers_by)]


def _blocks_a_chunk(input_cells: int) -> int:
    """Each band of genes reads from every chunk, so a large run has larger ones."""
    size = cells_per_block(input_cells)
    return min(max(input_cells // (24 * size), 1), _CHUNK_CELLS // size)


def _compute(context: Context) -> Markers:
    runner, filtered, asked = context.runner, context.kept, context.settings.markers_by
    column = CLUSTER if asked in (None, TSNE_CLUSTER) else str(asked)
    groups = runner.once(
        "groups", _group, context[clusters.STAGE], column, context.columns, filtered
    )
    _warn_of_groups(groups, column, filtered.cells)
    if context.columns is not None:
        _warn_of_conditions(context.columns, column, filtered.cell_mask())
    return test_groupings(context, groups, column)


def test_groupings(context: Context, groups: Groupings, column: str) -> Markers:
    """The steps of the test. `column` is the grouping that is reported."""
    runner, source, filtered = context.runner, context.source, context.kept
    transform = context[normalize.STAGE].transform
    count = -(-source.n_blocks // _blocks_a_chunk(filtered.input_cells))
    kept, bands = FilteredCounts(source, filtered), Bands.of(_lengths(filtered))
    chunks = runner.map("chunks", _shuffle, count, kept, bands, transform, groups)
    levels = runner.once("levels", rank_sums.find_levels, chunks, transform)
    by_band = rank_sums.by_band(runner, chunks)
    sums = runner.map("ranks", _rank, len(bands), bands, by_band, levels, groups)
    sample = runner.once("sample", _sample, chunks, groups, filtered)
    specific = runner.once("specific", _specific, groups, sums, transform, source)
    return Markers(column, groups, sums, transform, specific, sample)


def _warn_of_groups(groups: Groupings, column: str, cells: int) -> None:
    names = dict(unpack_json(groups.names))[column]
    # The reported grouping is the last, and ends with its unlabelled cells.
    if len(names) == 1 and groups.sizes[-1] == 0:
        warn(
            f'All {cells:,} cells are in one group of "{column}", {names[0]}, so there are no '
            "other cells to compare them with, and no markers. Name another column with "
            "--markers-by, or raise --resolution."
        )
    if len(parts := entry_parts(names)) > 1:
        warn(
            f"An .h5ad file cannot hold the markers of {len(names):,} groups in one entry, so "
            f'uns["rank_genes_groups"] has the first {len(parts[0]):,}, and "rank_genes_groups_2" '
            "and so on have the rest. Give Scanpy that as `key`. markers.csv has every group."
        )


def _warn_of_conditions(columns: Columns, column: str, keep: np.ndarray) -> None:
    """A column that describes whole samples needs samples as its replicates."""
    obs, settings = columns.run.cell_metadata.obs(), columns.run.settings
    groups = Groups.of(columns.read("markers_by", [column])[column][keep])
    named = [*as_tuple(settings.sample_key), *as_tuple(settings.batch_key)]
    candidates = [name for name in obs if name in named or names_a_batch(str(name))]
    found = {}
    for name in candidates:
        samples = Groups.of(obs[name][keep])
        covers_most = np.mean((samples.codes >= 0) & (groups.codes >= 0)) > 1 / 2
        if len(samples.names) > 1 and covers_most and samples.determines(groups):
            found[name] = len(samples.names)
    if found and len(groups.names) > 1:
        sample = max(found, key=found.__getitem__)
        has_replicates = found[sample] > len(groups.names)
        within = f'each "{sample}"' if has_replicates else "a sample"
        warn(
            f'"{column}" is the same for all the cells of {within}. Markers treat every cell as a '
            "replicate, so their p-values are far too small for a difference between samples. To "
            f"test conditions, use `cellsne compare RUN --by {column} --sample "
            f"{sample if has_replicates else 'SAMPLE'}`."
        )


def _lengths(filtered: filter.Filtered) -> np.ndarray:
    assert filtered.gene_table is not None
    return filtered.gene_table.n_cells


def _group(
    found: clusters.Clusters, column: str, columns: Columns | None, filtered: filter.Filtered
) -> Groupings:
    keep = filtered.cell_mask()
    groupings = {CLUSTER: found.columns()[CLUSTER]}
    if columns is not None:
        labels = columns.read("markers_by", [column])[column][keep]
        groupings[column] = _as_groups(labels)
    for groups in groupings.values():
        if len(groups.names) > MOST_GROUPS:
            raise InputError(
                f"There are {len(groups.names):,} clusters, and markers are tested for at most "
                f"{MOST_GROUPS:,}.",
                "Lower --resolution, raise --perplexity, or stop with --until quality.",
            )
    max_cells = int(SAMPLE_ENTRIES * filtered.cells / _lengths(filtered).sum())
    is_sampled = np.zeros(len(keep), bool)
    is_sampled[
        np.flatnonzero(keep)[choose_cells([groupings[CLUSTER]], filtered.cells, max_cells)]
    ] = True
    return Groupings.numbered_on(groupings, is_sampled)


def _as_groups(labels: pd.Series) -> Groups:
    """Text is sorted by its characters, and not in natural order, as stored runs have it."""
    checked_groups(labels, "--markers-by")
    values = pd.Categorical(labels).remove_unused_categories()
    return Groups(values.codes.astype(np.int32), [str(name) for name in values.categories])


def _shuffle(
    task: int, kept: FilteredCounts, bands: Bands, transform: Transform, groups: Groupings
) -> CountsByBand:
    source, step = kept.source, _blocks_a_chunk(kept.filtered.input_cells)
    own = range(source.n_blocks)[task * step : (task + 1) * step]
    sampled = []

    def read(index: int) -> tuple[Csr, np.ndarray]:
        counts, keep = kept.block(index)
        rows = np.flatnonzero(groups.rows(*source.span(index)).is_sampled)
        sampled.append(Csr.of(counts.to_scipy(source.shape[1])[rows]))
        return counts, keep

    chunk = rank_sums.deal(map(read, own), bands, transform, kept.filtered.gene_mask())
    return CountsByBand.of(chunk.block).with_arrays(compact(stack(sampled)).block.load())


def _rank(
    band: int, bands: Bands, chunks: Shuffle[Chunk], levels: Levels, groups: Groupings
) -> BandSums:
    given, count = (band, bands, chunks, levels), len(groups.sizes)
    return BandSums(sums=add_up(rank_sums.rank_sums(*given, of, count) for of in groups.of_cells))


def _sample(chunks: Sequence[CountsByBand], groups: Groupings, filtered: filter.Filtered) -> Sample:
    rows = stack([Csr(chunk.indptr, chunk.indices, chunk.data) for chunk in chunks])
    cells = np.flatnonzero(groups.is_sampled[filtered.cell_mask()])
    return Sample(**rows._asdict(), cells=cells, depth_genes=filtered.gene_mask())


def _specific(
    groups: Groupings, bands: Sequence[BandSums], transform: Transform, source: Source
) -> SpecificGenes:
    eligible = ~(source.mitochondrial() | ribosomal(source.var()))
    tests = _tests(groups, bands, transform).items()
    genes = {column: test.specific_genes(eligible, _NAMING_GENES) for column, test in tests}
    return SpecificGenes(genes=pack_json(genes))


def _summary(markers: Markers) -> Iterator[str]:
    if markers.column != CLUSTER:
        yield f'markers of the {len(markers.names(markers.column)):,} groups of "{markers.column}"'


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """The need if no value is a small count. Counts need about half."""
    nonzeros = int(size.cells * size.nonzeros)
    chunk = 22 * size.block_nonzeros * _blocks_a_chunk(size.input_cells)
    band = 8 * min(rank_sums.band_entries(nonzeros), nonzeros) + 16 * size.cells
    return MemoryEstimate(30 * size.input_cells, max(chunk, band))


def table(run: Results, top: int | None = TABLE_GENES) -> pd.DataFrame:
    return run[STAGE].table(run.source.var(), top)


def _entries(run: Results, wanted: Wanted) -> Entries:
    found, genes = run[STAGE], run.source.var().index
    test, groups = found.test(found.column), found.names(found.column)
    return Entries(uns=rank_genes_groups(test, groups, genes, found.column, wanted.raw))


def _methods(run: Results) -> Iterator[str]:
    yield (
        "Marker genes were ranked by Wilcoxon's rank-sum test of each group against the rest, "
        "with Benjamini-Hochberg correction."
    )


def _work(size: Size, settings: Settings) -> Work:
    return Work(2.4e-8 * size.entries, 0.2, 0.1, min(4 * size.entries, 6e7), 2.3 * size.entries)


STAGE: Stage[Markers] = Stage(
    name="markers",
    version=3,
    result=Markers,
    compute=_compute,
    summary=_summary,
    reads=(clusters.STAGE, normalize.STAGE),
    settings=("markers_by",),
    columns=_columns,
    reads_input=True,
    applies=lambda settings: clusters.STAGE.applies(settings) and not settings.use_rep,
    memory=_memory,
    entries=_entries,
    tables={MARKERS: table},
    methods=_methods,
    chosen=lambda run: {"markers_by": run[STAGE].column},
    work=_work,
)
