"""What the page needs to keep names for cells, and to write the table for `cellsne label`."""

from typing import Any

import numpy as np

from cellsne.core.groups import LABEL, TSNE_CLUSTER
from cellsne.engine.stored import StoredRun
from cellsne.report.packing import pack
from cellsne.results.label_table import clustering_key, clusters_of
from cellsne.store.hashing import hash_file, hash_json
from cellsne.store.manifest import LABELS


def naming(run: StoredRun, cells: np.ndarray) -> dict[str, Any]:
    clusters = clusters_of(run)
    return {
        # The browser keeps names by input and by row in it, so they outlive any one map.
        "input": hash_json(run.manifest["fingerprint"]),
        "rows": pack(np.flatnonzero(run.kept.cell_mask())[cells].astype(np.int32)),
        "clustering": clustering_key(clusters),
        "labels": hash_file(run.storage, LABELS) if run.storage.exists(LABELS) else "none",
        "numbers": [str(number) for number in clusters.categories],
        "clusterColumn": TSNE_CLUSTER,
        "labelColumn": LABEL,
    }
