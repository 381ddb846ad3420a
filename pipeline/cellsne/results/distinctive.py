"""The genes that tell any grouping of a run's cells apart, found in one pass over the input."""

import numpy as np

from cellsne.analysis.suggestions import reference_markers
from cellsne.core.blocks import InMemory
from cellsne.core.groups import Groups
from cellsne.core.machine import usable_cores
from cellsne.engine.analyses import with_counts
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.preprocess.gene_sets import ribosomal
from cellsne.stages.parts.grouping import Grouping, group_profiles


def require_genes(run: StoredRun) -> None:
    if run.settings.use_rep:
        raise InputError(
            f"{run.path} was made with --use-rep, so it has no genes.", "Run again from the counts."
        )


def distinctive_genes(
    run: StoredRun, groups: Groups, among: np.ndarray | None = None, threads: int | None = None
) -> list[np.ndarray]:
    """For each group of the kept cells, places among the input's genes, from the best."""
    require_genes(run)
    genes = run.kept.gene_mask() & ~(run.source.mitochondrial() | ribosomal(run.source.var()))
    genes &= True if among is None else among
    grouping = Grouping.of_kept(groups, run.kept.cell_mask())
    profiles = group_profiles(
        InMemory(threads or usable_cores()), with_counts(run), grouping, genes
    )
    return [np.flatnonzero(genes)[best] for best in reference_markers(profiles)]
