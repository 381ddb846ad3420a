"""Times the search of whichever release is on PYTHONPATH, for `benchmarks.search --release`.

python search_release.py stage|sample COMPONENTS.h5ad OUT.npz
"""

import sys
import tempfile
import time
from pathlib import Path

import anndata
import h5py
import numpy as np

import cellsne
from cellsne.neighbors import calibration, graph, kmeans, partition, residual, search

try:
    from cellsne.core.blocks import InMemory
    from cellsne.core.records import Rows
except ImportError:  # release 0.3
    from cellsne.blocks import InMemory
    from cellsne.records import Rows

K, RECALL, THREADS, SAMPLED_BLOCKS, WARM_UP_CELLS = 90, 0.95, 2, 4, 20_000


def stage(path: Path) -> dict:
    """The wall seconds of a run's whole stage, with its reading and writing."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, h5py.File(path) as file:
        few = anndata.AnnData(file["X"][:WARM_UP_CELLS])
        few.write_h5ad(small := Path(folder) / "small.h5ad")
        for number, data in enumerate((small, path)):
            out = Path(folder) / str(number)
            run = cellsne.run(data, out, use_rep="X", until="neighbors", threads=THREADS)
        found = run["neighbors"]
        return {
            "seconds": run.costs["neighbors"].seconds,
            "cell": found.order.cell,
            "rows": np.arange(found.cells),
            "index": np.concatenate([block.index for block in found.blocks]),
        }


def sample(path: Path) -> dict:
    """CPU seconds in memory: the partition and calibration, and a few blocks scaled up to all."""
    with h5py.File(path) as file:
        x = file["X"][:]
    cells, runner = len(x), InMemory(1)
    search(runner, [Rows(x=x[:WARM_UP_CELLS])], WARM_UP_CELLS, K)
    blocks = [Rows(x=x[start : start + 8192]) for start in range(0, cells, 8192)]
    began = time.process_time()
    parted = partition.partition(runner, blocks, cells, "euclidean", 0)
    truth = calibration.calibrate(runner, parted, K, 0)
    misses = 1 - RECALL ** (2.1 + 170 / kmeans.group_size(cells))
    given = parted, calibration.thresholds_for(truth, misses), cells, K, "euclidean"
    drawn = np.random.default_rng(0).choice(graph.block_count(cells), SAMPLED_BLOCKS, replace=False)
    prepared = time.process_time()
    index = np.concatenate([residual.search_block(block, *given).index for block in drawn])
    return {
        "seconds": prepared - began + (time.process_time() - prepared) * cells / len(index),
        "cell": parted.groups.cell,
        "rows": np.concatenate([np.arange(*graph.block_span(block, cells)) for block in drawn]),
        "index": index,
    }


if __name__ == "__main__":
    np.savez(sys.argv[3], **{"stage": stage, "sample": sample}[sys.argv[1]](Path(sys.argv[2])))
