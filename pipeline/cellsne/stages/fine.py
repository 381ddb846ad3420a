"""The fine stage: a second, finer level of clusters, in which related cell types part."""

from collections.abc import Iterator
from dataclasses import dataclass

from cellsne.analysis.clustering import Partition, partition
from cellsne.core.groups import FINE_CLUSTER, Groups
from cellsne.stages import clusters, neighbors
from cellsne.stages.contract import Context, Results, Stage

# Times the resolution of the clusters. At twice, some subtypes of blood cells are still merged.
_FINER = 3


@dataclass(frozen=True)
class FineClusters:
    partition: Partition


def _compute(context: Context) -> FineClusters:
    coarse, graph = context[clusters.STAGE], context[neighbors.STAGE]
    resolution = round(_FINER * coarse.resolutions[0], 6)
    given = graph, coarse.neighbors - 1, resolution, context.settings.seed
    return FineClusters(context.runner.run_exclusive("leiden", partition, *given))


def _summary(fine: FineClusters) -> Iterator[str]:
    count, resolution = fine.partition.cluster.max() + 1, fine.partition.resolution.item()
    found = f"{count:,} finer cluster{'s' * int(count > 1)}"
    yield f"{found} at resolution {resolution:g}, in {FINE_CLUSTER}"


def _methods(run: Results) -> Iterator[str]:
    yield f"Finer clusters were found at resolution {run[STAGE].partition.resolution.item():g}."


STAGE: Stage[FineClusters] = Stage(
    name="fine",
    version=1,
    result=FineClusters,
    compute=_compute,
    summary=_summary,
    reads=(clusters.STAGE,),
    settings=("fine_clusters",),
    applies=lambda settings: settings.fine_clusters and clusters.STAGE.applies(settings),
    memory=clusters.STAGE.memory,
    is_exclusive=True,
    obs=lambda run: {FINE_CLUSTER: Groups.numbered(run[STAGE].partition.cluster).to_categorical()},
    obs_names=lambda settings: [FINE_CLUSTER],
    methods=_methods,
    work=clusters.STAGE.work,
)
