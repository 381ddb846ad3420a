"""The rescaled schedule against the classic one, for each member of the family.

python -m benchmarks.schedules [INPUT]
"""

import sys
import time
from collections.abc import Iterator

import numpy as np

import cellsne
from benchmarks.inputs import labels, matrix
from benchmarks.measure import THREADS, print_table
from benchmarks.quality import COLUMNS, Judge

VARIANTS = {
    "3-D": {"n_components": 3},
    "1-D": {"n_components": 1},
    "dof 0.6": {"dof": 0.6},
    "perplexities 30 and 200": {"perplexity": (30, 200)},
    "density 0.3": {"density_weight": 0.3},
    "atlas": {"preset": "atlas"},
}


def rows(name: str) -> Iterator[tuple]:
    """The KL is the one that the variant minimises, by cellsne's own estimate."""
    x = np.load(matrix(name))
    judge = Judge(x, labels(name))
    for variant, settings in VARIANTS.items():
        cellsne.TSNE(n_iter=3, **settings).fit(x[:1000])
        for schedule in ("classic", "rescaled"):
            began = time.perf_counter()
            tsne = cellsne.TSNE(schedule=schedule, n_jobs=THREADS, **settings).fit(x)
            seconds, y = time.perf_counter() - began, tsne.embedding_
            scores = judge.neighbors_kept(y), tsne.kl_divergence_, judge.rank_correlation(y)
            facts = variant, schedule, f"{seconds:.1f}", tsne.n_iter_
            yield *facts, *scores, *judge.middle_scale(y), tsne.density_correlation_


if __name__ == "__main__":
    name = sys.argv[1] if len(sys.argv) > 1 else "kang"
    print_table(name, ("variant", "schedule", "seconds", "steps", *COLUMNS, "radii"), rows(name))
