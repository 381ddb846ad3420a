"""What coupling the maps of a time course gains in steadiness, and what it costs in KL.

python -m benchmarks.dynamic ../shared/data
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import cellsne

FEWEST_CELLS = 10


class Score(NamedTuple):
    # Mean distance that a cell type's centre moves between maps, over the maps' RMS radius.
    movement: float
    kl: float


def worm_embryo(data: Path) -> tuple[np.ndarray, pd.DataFrame]:
    """Principal components and annotations of the cells that have one time point."""
    with tempfile.TemporaryDirectory() as folder:
        path = data / "counts" / "packer_worm_embryo.h5ad"
        adata = cellsne.run(path, folder, until="pca").to_anndata()
    timed = (adata.obs["time.point"] != "mixed").to_numpy()
    return adata.obsm["X_pca"][timed], adata.obs[timed]


def score(x: np.ndarray, obs: pd.DataFrame, coupling: float) -> Score:
    model = cellsne.DynamicTSNE(coupling=coupling)
    positions = pd.DataFrame(model.fit_transform(x, times=obs["time.point"]), index=obs.index)
    groups = positions.groupby([obs["cell.type"], obs["time.point"]], observed=True)
    centers = groups.mean()[groups.size() >= FEWEST_CELLS]
    moves = centers.groupby(level=0, observed=True).diff().dropna()
    radius = np.sqrt(positions.var().sum())
    return Score(np.linalg.norm(moves, axis=1).mean() / radius, model.kl_divergences_.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of public data")
    x, obs = worm_embryo(parser.parse_args().data)
    for coupling in (0, 0.0001, 0.001, 0.01, 0.1):
        movement, kl = score(x, obs, coupling)
        print(f"coupling {coupling:<7g} movement {movement:.2f}  KL {kl:.3f}")


if __name__ == "__main__":
    main()
