"""Writes the samples of a release. Run it with that release installed, and never again after.

python tests/compat/make_samples.py FOLDER

The samples name FOLDER, which must not exist yet, so choose a neutral path such as /sample.
"""

import contextlib
import json
import os
import pickle
import sys
import tarfile
from pathlib import Path

import anndata
import numpy as np
from cases import MAPS, cells, digest, series

import cellsne
from cellsne.cli.main import main
from cellsne.simulate import write_atlas
from cellsne.store.manifest import OUTPUT_RECORD, OUTPUTS

SAMPLES = Path(__file__).resolve().with_name("samples")
FLAGS = ["--min-genes", "5", "--n-genes", "20", "--n-pcs", "4", "--perplexity", "5"]


def write_inputs():
    write_atlas("atlas.h5ad", 60, 80, classes=2, types=2, depth=200)
    adata = anndata.read_h5ad("atlas.h5ad")
    Path("atlas.h5ad").unlink()
    adata.to_df().astype(int).T.to_csv("counts.csv")
    adata.obs[["cell_class"]].rename_axis("barcode").to_csv("cells.csv")
    adata.obsm["X_latent"] = cells(60)
    adata.write_h5ad("counts.h5ad")


def write_folders():
    """Returns the command of each."""
    commands = {
        "plain": ["counts.h5ad", *FLAGS],
        "table": ["counts.csv", *FLAGS, "--obs", "cells.csv", "--batch-key", "cell_class"],
        # No PCA, so that its bits are the same on any CPU.
        "latent": ["counts.h5ad", "--use-rep", "X_latent", "--obs", "cells.csv"],
    }
    for name, words in commands.items():
        assert main(["run", *words, "--out", name]) == 0
        for output in (*OUTPUTS, OUTPUT_RECORD):
            Path(name, output).unlink(missing_ok=True)
    return commands


def write_job():
    """With a stand-in for sbatch, which keeps the job from starting."""
    sbatch = Path("sbatch")
    sbatch.write_text("#!/bin/sh\necho 1\n")
    sbatch.chmod(0o755)
    os.environ["PATH"] = f"{Path.cwd()}:{os.environ['PATH']}"
    assert main(["submit", "counts.h5ad", *FLAGS, "--threads", "1", "--out", "queued"]) == 0
    sbatch.unlink()
    script = Path("queued/jobs/driver.sh")
    script.write_text(script.read_text().replace(sys.executable, "python"))


def write_estimators():
    x = cells(60)
    fitted = {
        "tsne": cellsne.TSNE(perplexity=5).fit(x),
        "parametric": cellsne.ParametricTSNE(perplexity=5, hidden_layer_sizes=(8,), max_iter=20),
        "dynamic": cellsne.DynamicTSNE(perplexity=5).fit(series()),
    }
    fitted["parametric"].fit(x)
    Path("estimators.pickle").write_bytes(pickle.dumps(fitted))
    new = cells(70)[60:]
    np.savez("placed.npz", **{name: fitted[name].transform(new) for name in ("tsne", "parametric")})


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def write_samples(folder):
    folder.mkdir()
    with contextlib.chdir(folder):
        write_inputs()
        maps = {
            name: digest(cellsne.TSNE(**settings).fit_transform(cells(count)))
            for name, (count, settings) in MAPS.items()
        }
        maps["dynamic"] = digest(np.concatenate(cellsne.DynamicTSNE().fit_transform(series())))
        expected = {"folder": str(folder), "commands": write_folders(), "maps": maps}
        Path("expected.json").write_text(json.dumps(expected, indent=1))
        write_job()
        write_estimators()
    with tarfile.open(SAMPLES / f"{cellsne.__version__}.tar.xz", "w:xz") as archive:
        archive.add(folder, "sample", filter=anonymous)


if __name__ == "__main__":
    write_samples(Path(sys.argv[1]))
