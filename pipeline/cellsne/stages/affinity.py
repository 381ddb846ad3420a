"""The affinity stage: the symmetric P, in row blocks."""

from cellsne.stages import neighbors, sigma
from cellsne.stages.contract import Context, Stage
from cellsne.tsne.affinity import Affinities, symmetrize


def _compute(context: Context) -> Affinities:
    return symmetrize(context.runner, context[neighbors.STAGE], context[sigma.STAGE])


STAGE = Stage(name="affinity", version=1, result=Affinities, compute=_compute)
