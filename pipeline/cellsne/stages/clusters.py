"""The clusters stage: Leiden communities of the neighbour graph, which owe nothing to the map."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from cellsne.analysis.clustering import Partition, partition
from cellsne.analysis.connectivities import USUAL_NEIGHBORS
from cellsne.core.groups import CLUSTER, Groups
from cellsne.execution.budget import MemoryEstimate
from cellsne.settings import Settings
from cellsne.stages import neighbors
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.published import Work, in_words


@dataclass(frozen=True)
class Clusters:
    resolutions: tuple[float, ...]
    # One for each resolution.
    partitions: list[Partition]
    # The size of the graph, with the cell itself.
    neighbors: int

    def columns(self) -> dict[str, Groups]:
        """The clusterings, by their names in `obs`."""
        found = [Groups.numbered(each.cluster) for each in self.partitions]
        names = column_names(self.resolutions)
        return dict(zip(names, [found[0], *found], strict=False))


def column_names(resolutions: Sequence[float]) -> list[str]:
    several = resolutions if len(resolutions) > 1 else ()
    return [CLUSTER, *(f"{CLUSTER}_{resolution:.10g}" for resolution in several)]


def _compute(context: Context) -> Clusters:
    runner, settings, graph = context.runner, context.settings, context[neighbors.STAGE]
    k = min(USUAL_NEIGHBORS - 1, graph.k)
    partitions = [
        runner.run_exclusive(f"leiden{n}", partition, graph, k, value, settings.seed)
        for n, value in enumerate(settings.resolutions or [None])
    ]
    return Clusters(tuple(each.resolution.item() for each in partitions), partitions, k + 1)


def _summary(clusters: Clusters) -> Iterator[str]:
    for resolution, found in zip(clusters.resolutions, clusters.partitions, strict=True):
        count = found.cluster.max() + 1
        yield f"{count:,} Leiden cluster{'s' * int(count > 1)} at resolution {resolution:g}"


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """The graph has 25 edges a cell, of 8 bytes, and so has the first of its coarser networks."""
    reading = 8 * neighbors.block_edges(size, settings)
    return MemoryEstimate(520 * size.cells, 20 * size.cells + reading)


def _obs(run: Results) -> dict[str, pd.Categorical]:
    return {name: groups.to_categorical() for name, groups in run[STAGE].columns().items()}


def _methods(run: Results) -> Iterator[str]:
    found = run[STAGE]
    yield (
        f"Cells were clustered by the Leiden algorithm on the graph of {found.neighbors} nearest "
        f"neighbours, at resolution {in_words(f'{value:g}' for value in found.resolutions)}."
    )


def _work(size: Size, settings: Settings) -> Work:
    return Work(1.05e-5 * size.cells * size.cache_penalty, 0.1, 0.05, 4 * size.cells)


STAGE: Stage[Clusters] = Stage(
    name="clusters",
    version=2,
    result=Clusters,
    compute=_compute,
    summary=_summary,
    reads=(neighbors.STAGE,),
    settings=("resolution", "cluster_method"),
    applies=lambda settings: settings.cluster_method == "leiden",
    memory=_memory,
    is_exclusive=True,
    obs=_obs,
    obs_names=lambda settings: column_names(settings.resolutions),
    methods=_methods,
    chosen=lambda run: {"resolution": run[STAGE].resolutions},
    work=_work,
)
