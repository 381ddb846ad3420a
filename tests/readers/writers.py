"""Writes one matrix in each format, by the format's own library or its specification."""

import gzip
import shutil
import warnings
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

from cellsne.core.blocks import InMemory
from cellsne.core.sparse import stack
from cellsne.settings.inputs import InputSettings
from cellsne.stages.ingest import ingest


def barcodes(count, start=0):
    digits = (np.base_repr(number, 4).zfill(12) for number in range(start, start + count))
    return [text.translate(str.maketrans("0123", "ACGT")) + "-1" for text in digits]


def counts(cells=30, genes=20, seed=0, density=0.3, largest=40):
    rng = np.random.default_rng(seed)
    values = rng.integers(1, largest, (cells, genes)) * (rng.random((cells, genes)) < density)
    return annotated(sp.csr_matrix(values.astype(np.float32)))


def expression(cells=60, genes=80, seed=0):
    """Counts as real ones are spread, under names like those of genes."""
    rng = np.random.default_rng(seed)
    means = rng.gamma(0.8, 3, genes) * rng.lognormal(0, 0.4, (cells, 1))
    letters = np.random.default_rng(0).choice(list("BDFHJKLPRSVW"), (genes, 4))
    names = [f"{''.join(stem)}{number}" for number, stem in enumerate(letters)]
    return pd.DataFrame(
        rng.poisson(means * rng.gamma(3, 1 / 3, means.shape)), barcodes(cells), names
    )


def annotated(matrix):
    cells, genes = matrix.shape
    ids = {"gene_ids": [f"ENSG{number:011}" for number in range(genes)]}
    var = pd.DataFrame(ids, index=[f"Gene{number}" for number in range(genes)])
    return ad.AnnData(matrix, obs=pd.DataFrame(index=barcodes(cells)), var=var)


def read(inputs, **settings):
    return ingest(InMemory(), inputs, InputSettings(**settings))


def whole(source):
    blocks = [source.block(index) for index in range(source.n_blocks)]
    return stack(blocks).to_scipy(source.shape[1]).toarray()


def remarks(source):
    return "\n".join(source.notes())


def _relaid(adata, layout):
    return ad.AnnData(layout(adata.X), obs=adata.obs, var=adata.var)


def h5ad(adata, folder, layout=sp.csr_matrix, **options):
    _relaid(adata, layout).write_h5ad(folder / "a.h5ad", **options)
    return folder / "a.h5ad"


def zarr(adata, folder, layout=sp.csr_matrix):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _relaid(adata, layout).write_zarr(folder / "a.zarr")
    return folder / "a.zarr"


def tenx(adata, folder, version=3, genomes=None, types=None):
    matrix = sp.csc_matrix(adata.X.T)
    options = {"compression": "gzip", "shuffle": True, "chunks": (97,), "maxshape": (None,)}
    with h5py.File(folder / "a.h5", "w") as file:
        group = file.create_group("matrix" if version == 3 else "GRCh38")
        group.create_dataset("data", data=matrix.data.astype("i4"), **options)
        group.create_dataset("indices", data=matrix.indices.astype("i8"), **options)
        group.create_dataset("indptr", data=matrix.indptr.astype("i8"), **options)
        group["shape"] = matrix.shape
        texts = {"barcodes": adata.obs_names}
        if version == 3:
            texts["features/id"], texts["features/name"] = adata.var["gene_ids"], adata.var_names
            texts["features/feature_type"] = types or ["Gene Expression"] * adata.n_vars
            texts["features/genome"] = genomes or ["GRCh38"] * adata.n_vars
        else:
            texts["genes"], texts["gene_names"] = adata.var["gene_ids"], adata.var_names
        for key, names in texts.items():
            group[key] = np.array(list(names), "S")
    return folder / "a.h5"


def loom(adata, folder):
    with h5py.File(folder / "a.loom", "w") as file:
        chunks = (min(7, adata.n_vars), min(64, adata.n_obs))
        file.create_dataset("matrix", data=adata.X.T.toarray(), chunks=chunks, compression="gzip")
        file["col_attrs/CellID"] = np.array(list(adata.obs_names), "S")
        file["row_attrs/Gene"] = np.array(list(adata.var_names), "S")
    return folder / "a.loom"


def mtx(adata, folder, prefix="", compressed=False):
    """With its entries in a random order."""
    folder.mkdir(parents=True, exist_ok=True)
    entries = adata.X.T.tocoo()
    order = np.random.default_rng(0).permutation(entries.nnz)
    shuffled = (entries.data[order], (entries.row[order], entries.col[order]))
    paths = [folder / f"{prefix}{name}" for name in ("matrix.mtx", "barcodes.tsv", "features.tsv")]
    scipy.io.mmwrite(paths[0], sp.coo_matrix(shuffled, shape=entries.shape))
    paths[1].write_text("".join(f"{name}\n" for name in adata.obs_names))
    features = adata.var["gene_ids"].items()
    paths[2].write_text("".join(f"{id}\t{name}\tGene Expression\n" for name, id in features))
    for path in paths if compressed else ():
        gzipped(path)
    return folder


def table(adata, folder, transposed=False, **options):
    frame = adata.to_df()
    (frame.T if transposed else frame).to_csv(folder / "a.txt", float_format="%.9g", **options)
    return folder / "a.txt"


def gzipped(path):
    target = path.with_name(path.name + ".gz")
    target.write_bytes(gzip.compress(path.read_bytes(), 1))
    path.unlink()
    return target


def packed(folder, kind):
    path = shutil.make_archive(folder.with_name("packed"), kind, folder.parent, folder.name)
    shutil.rmtree(folder)
    return folder.with_name(Path(path).name)


def dense(matrix):
    return matrix.toarray()


WRITERS = {
    "h5ad csr": h5ad,
    "h5ad csr, gzip inside": lambda a, f: h5ad(a, f, compression="gzip"),
    "h5ad csr, lzf inside": lambda a, f: h5ad(a, f, compression="lzf"),
    "h5ad csc": lambda a, f: h5ad(a, f, sp.csc_matrix),
    "h5ad dense": lambda a, f: h5ad(a, f, dense),
    "h5ad.gz": lambda a, f: gzipped(h5ad(a, f)),
    "zarr csr": zarr,
    "zarr csc": lambda a, f: zarr(a, f, sp.csc_matrix),
    "zarr dense": lambda a, f: zarr(a, f, dense),
    "zarr zipped": lambda a, f: packed(zarr(a, f), "zip"),
    "10x v2": lambda a, f: tenx(a, f, 2),
    "10x v3": tenx,
    "loom": loom,
    "mtx": lambda a, f: mtx(a, f / "m"),
    "mtx.gz": lambda a, f: mtx(a, f / "m", "GSM1_x_", compressed=True),
    "mtx in tar": lambda a, f: packed(mtx(a, f / "m"), "tar"),
    "mtx in tar.gz": lambda a, f: packed(mtx(a, f / "m"), "gztar"),
    "mtx in zip": lambda a, f: packed(mtx(a, f / "m", compressed=True), "zip"),
    "csv": table,
    "tsv.gz, genes in rows": lambda a, f: gzipped(table(a, f, True, sep="\t")),
    "spaces, short header": lambda a, f: table(a, f, True, sep=" ", index_label=False),
    "memory csr": lambda a, f: a,
    "memory csc": lambda a, f: _relaid(a, sp.csc_matrix),
    "memory dense": lambda a, f: _relaid(a, dense),
}
