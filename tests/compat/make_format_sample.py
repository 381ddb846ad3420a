"""Writes the sample folder of the current format: python -m tests.compat.make_format_sample

Once a format is released, its sample is never written again.
"""

import contextlib
import json
import tarfile
import tempfile
from pathlib import Path

import anndata

import cellsne
from cellsne.api import extend
from cellsne.cli.main import main
from cellsne.simulate import write_atlas
from cellsne.stages import sweep
from cellsne.store.manifest import FORMAT, OUTPUT_RECORD, OUTPUTS

SAMPLES = Path(__file__).with_name("samples")


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def write_sample():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # From memory, so that the folder names no path.
        adata = anndata.read_h5ad(write_atlas("counts.h5ad", 60, 80, classes=2, types=2, depth=200))
        settings = {"min_genes": 5, "n_genes": 20, "n_pcs": 4, "perplexity": 5, "n_iter": 30}
        result = cellsne.run(adata, "run", batch_key="cell_class", **settings).to_anndata()
        extend("run", sweep.STAGE, perplexities=[3], starts=2)
        main(["clean", "run"])
        for name in (*OUTPUTS, OUTPUT_RECORD):
            Path("run", name).unlink()
        expected = {
            "cells": result.obs_names.tolist(),
            "genes": result.var_names.tolist(),
            "sum": float(result.X.sum()),
            "map": result.obsm["X_tsne"].tolist(),
        }
        Path("run/expected.json").write_text(json.dumps(expected))
        SAMPLES.mkdir(exist_ok=True)
        with tarfile.open(SAMPLES / f"format-{FORMAT}.tar.xz", "w:xz") as archive:
            archive.add("run", filter=anonymous)


if __name__ == "__main__":
    write_sample()
