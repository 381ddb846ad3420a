"""A run as a folder in Cell Ranger's layout, with its metadata, layouts and the R to load it."""

import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
from isal import igzip

from cellsne.core.ahead import made_ahead
from cellsne.core.sparse import Csr
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.preprocess.expression import select
from cellsne.readers.names.genes import gene_ids, gene_symbols
from cellsne.results.contents import contents_of
from cellsne.stages.parts.filtered_counts import FilteredCounts

SCRIPT = "load.R"
# No text of the user's is in it. Tables are matched to the cells by their order.
_SCRIPT = """\
# object <- source("FOLDER/load.R", chdir = TRUE)$value
local({
  read <- function(file, ...)
    read.csv(file, check.names = FALSE, na.strings = "", encoding = "UTF-8", ...)
  cells <- read("metadata.csv.gz", row.names = 1, colClasses = c(CLASSES))
  levels <- read("levels.csv.gz", colClasses = "character")
  for (name in unique(levels$column))
    cells[[name]] <- factor(cells[[name]], levels$level[levels$column == name])
  counts <- Seurat::Read10X(".")
  colnames(counts) <- rownames(cells)
  object <- Seurat::CreateSeuratObject(counts)
  object@meta.data[names(cells)] <- cells
  for (file in list.files("layouts", full.names = TRUE)) {
    name <- sub(".csv.gz", "", basename(file), fixed = TRUE)
    layout <- as.matrix(read(file)[-1])
    rownames(layout) <- rownames(cells)
    object[[name]] <- Seurat::CreateDimReducObject(
      layout, key = sub("1$", "", colnames(layout)[1]), assay = "RNA")
  }
  if ("cellsne_cluster" %in% names(cells)) SeuratObject::Idents(object) <- "cellsne_cluster"
  object
})
"""
_OWN_NAMES = {
    *("matrix.mtx.gz", "barcodes.tsv.gz", "features.tsv.gz"),
    *("metadata.csv.gz", "levels.csv.gz", "layouts", SCRIPT),
}
# Seurat's names for the axes.
_KEYS = {"pca": "PC", "tsne": "tSNE", "umap": "UMAP"}


def check_counts(run: StoredRun) -> None:
    if run.source.values not in ("counts", "fractional"):
        held = {"representation": "a stored representation"}.get(
            run.source.values, f"{run.source.values} values"
        )
        raise InputError(
            f"The run began from {held}, and Seurat would take a 10x matrix for counts.",
            "Export a .csv, which has the map and the cells' columns, and add that to your object.",
        )
    if run.source.original is not None:
        run.check_input()


def is_export(folder: Path) -> bool:
    """Whether `write_tenx` made the folder, and nothing has been added to it."""
    names = {path.name for path in folder.iterdir()}
    layouts = (path.name.endswith(".csv.gz") for path in folder.glob("layouts/*"))
    return names == _OWN_NAMES and all(layouts)


def write_tenx(run: StoredRun, folder: Path) -> None:
    """The kept cells' counts of every gene, as they were read."""
    contents, var = contents_of(run), run.source.var()
    obs = contents.obs
    (folder / "layouts").mkdir(parents=True)
    _write_matrix(run, folder / "matrix.mtx.gz", (len(var), len(obs)))
    _write_lines(folder / "barcodes.tsv.gz", zip(obs.index))
    features = zip(gene_ids(var) or var.index, gene_symbols(var), strict=True)
    _write_lines(folder / "features.tsv.gz", ((*names, "Gene Expression") for names in features))
    _write_table(folder / "metadata.csv.gz", obs.rename_axis("").reset_index(allow_duplicates=True))
    factors = obs.select_dtypes("category")
    levels = [(name, str(level)) for name in factors for level in factors[name].cat.categories]
    _write_table(folder / "levels.csv.gz", pd.DataFrame(levels, columns=["column", "level"]))
    for key, blocks in contents.obsm.items():
        name = re.sub(r"\W", "_", key.removeprefix("X_"), flags=re.ASCII)
        axis = _KEYS.get(name, name.replace("_", ""))
        _write_layout(folder / "layouts" / f"{name}.csv.gz", axis, obs.index, blocks)
    kinds = {"b": "logical", "i": "numeric", "u": "numeric", "f": "numeric"}
    classes = ["character", *(kinds.get(dtype.kind, "character") for dtype in obs.dtypes)]
    quoted = [f'"{each}"' for each in classes]
    lines = (", ".join(quoted[at : at + 7]) for at in range(0, len(quoted), 7))
    script = _SCRIPT.replace("CLASSES", "\n    " + ",\n    ".join(lines))
    (folder / SCRIPT).write_text(script, encoding="ascii")


def _kept_counts(run: StoredRun) -> Iterator[Csr]:
    kept, every = FilteredCounts(run.source, run.kept), np.ones(run.kept.input_genes, bool)
    blocks = range(run.kept.input_blocks)
    return made_ahead(lambda n: select(*kept.block(n), every), blocks, run.settings.threads)


def _write_matrix(run: StoredRun, path: Path, shape: tuple[int, int]) -> None:
    """In two passes, since the header has the number of values and their kind."""
    from scipy.io import mmwrite
    from scipy.sparse import coo_matrix

    entries, is_whole = 0, True
    for rows in _kept_counts(run):
        entries += len(rows.data)
        is_whole &= bool((rows.data == np.rint(rows.data)).all())
    if entries >= 2**31:
        warn(f"The matrix has {entries:,} values, more than a sparse matrix in R can hold.")
    with igzip.open(path, "wb") as file:
        field, first = "integer" if is_whole else "real", 0
        header = f"%%MatrixMarket matrix coordinate {field} general\n"
        file.write(f"{header}{shape[0]} {shape[1]} {entries}\n".encode())
        for rows in _kept_counts(run):
            lengths = np.diff(rows.indptr)
            cells = np.repeat(np.arange(first, first + len(lengths), dtype=np.int32), lengths)
            values = rows.data.astype(np.int64) if is_whole else rows.data
            text = io.BytesIO()
            mmwrite(text, coo_matrix((values, (rows.indices, cells)), shape), symmetry="general")
            text.seek(0)
            # The block's own header ends with the line after its comments.
            while text.readline().startswith(b"%"):
                pass
            file.write(text.read())
            first += len(lengths)


def _open_text(path: Path) -> IO[str]:
    return igzip.open(path, "wt", encoding="utf-8", newline="")  # type: ignore[return-value]


def _write_lines(path: Path, lines: Iterable[Iterable[str]]) -> None:
    """Cell Ranger's lists have no quoting, and R would take a quotation mark for some."""
    with _open_text(path) as file:
        for fields in lines:
            file.write("\t".join(re.sub(r"[\t\r\n\"']", "_", each) for each in fields) + "\n")


def _write_table(path: Path, table: pd.DataFrame) -> None:
    """Compressed, so no spreadsheet opens it, and labels such as -/- need no guard."""
    with _open_text(path) as file:
        table.to_csv(file, index=False, lineterminator="\n")


def _write_layout(path: Path, axis: str, cells: pd.Index, blocks: Iterable[np.ndarray]) -> None:
    with _open_text(path) as file:
        first = 0
        for block in filter(len, blocks):
            axes = [f"{axis}_{number + 1}" for number in range(block.shape[1])]
            table = pd.DataFrame(block, cells[first : first + len(block)], axes)
            table.to_csv(file, header=not first, index_label="cell", lineterminator="\n")
            first += len(block)
