"""What a result holds, in AnnData's terms. The large parts are read block by block, when asked."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cellsne._version import __version__
from cellsne.core.ahead import made_ahead
from cellsne.core.records import Rows
from cellsne.core.sparse import Csr
from cellsne.engine.sizing import holds_all
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.preprocess.expression import select
from cellsne.results.entries import pca_entries, tsne_parameters
from cellsne.results.labels import label_column
from cellsne.results.markers import rank_genes_groups
from cellsne.results.summary import obs_columns, uns_entry
from cellsne.results.tables import cell_table, gene_table, with_columns
from cellsne.stages import harmony, normalize, pca
from cellsne.stages.filtered_counts import FilteredCounts

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Contents:
    """The iterables go through the cells in order, and can be used once."""

    obs: pd.DataFrame
    var: pd.DataFrame = field(default_factory=pd.DataFrame)
    # For each block of cells, its rows of "X" and of any layer.
    matrices: Iterable[Mapping[str, Csr]] = ()
    # The genes of `.raw`, and its blocks of cells.
    raw_var: pd.DataFrame | None = None
    raw: Iterable[Csr] = ()
    obsm: Mapping[str, Iterable[np.ndarray]] = field(default_factory=dict)
    varm: Mapping[str, np.ndarray] = field(default_factory=dict)
    obsp: Mapping[str, Any] = field(default_factory=dict)
    uns: Mapping[str, Any] = field(default_factory=dict)


def is_too_large(run: StoredRun) -> bool:
    """Whether the result goes without `.raw` and the graph unless they are asked for."""
    filtered = run.kept
    nonzeros = 0 if filtered.gene_table is None else filtered.gene_table.n_cells.sum()
    return not holds_all(filtered.cells, nonzeros)


def result_of(
    run: StoredRun,
    *,
    all_genes: bool = False,
    neighbors: bool | int | None = None,
    obs: pd.DataFrame | None = None,
) -> Contents:
    """The contents to carry on with: with every gene and the graph, if the size allows."""
    fits = not is_too_large(run)
    if neighbors is None:
        neighbors = fits and "neighbors" in run
    raw = fits and not all_genes and run[pca.STAGE].model is not None and _can_read_counts(run)
    return contents_of(run, all_genes=all_genes, neighbors=neighbors, raw=raw, obs=obs)


def _can_read_counts(run: StoredRun) -> bool:
    try:
        if run.source.original is not None:
            run.check_input()
    except InputError as error:
        warn(f"The result has no .raw, which is read from the input. {error.args[0]}")
        return False
    return True


def contents_of(
    run: StoredRun,
    *,
    all_genes: bool = False,
    neighbors: bool | int = False,
    raw: bool = False,
    obs: pd.DataFrame | None = None,
) -> Contents:
    """All that the run's finished stages hold. It must have come as far as `pca`.

    `obs` is that of `result_obs`, if the caller has read it already.
    """
    components = run[pca.STAGE]
    if all_genes:
        if components.model is None:
            raise InputError(
                "The run began from a stored representation, so it has no genes to export.",
                "Copy its map onto the full object with `cellsne.open(RUN).annotate(adata)`.",
            )
        run.check_input()
    var = gene_table(run, all_genes=all_genes)
    varm, uns = {}, _run_entries(run)
    obsp: dict[str, Any] = {}
    if components.model is not None:
        varm["PCs"], uns["pca"] = pca_entries(components.model, var["highly_variable"].to_numpy())
    if neighbors:
        from cellsne.results.graph import scanpy_graph

        obsp, uns["neighbors"] = scanpy_graph(run, neighbors, representation_key(run))
    if "markers" in run:
        uns["rank_genes_groups"] = rank_genes_groups(run, use_raw=raw)
    return Contents(
        obs=result_obs(run) if obs is None else obs,
        var=var,
        matrices=_all_genes(run) if all_genes else _chosen_genes(run),
        raw_var=run.source.var() if raw else None,
        raw=(block["X"] for block in _all_genes(run, with_counts=False)) if raw else (),
        obsm=embeddings(run),
        varm=varm,
        obsp=obsp,
        uns=uns,
    )


def embeddings(run: StoredRun) -> dict[str, Iterable[np.ndarray]]:
    """The entries of `obsm`. The representation that was mapped comes last before the map."""
    components, use_rep = run[pca.STAGE], run.settings.use_rep
    name = "X_pca" if use_rep is None else "X_input" if use_rep == "X" else use_rep
    obsm: dict[str, Iterable[np.ndarray]] = {name: _rows(run, components.representation)}
    if harmony.STAGE in run:
        obsm[f"{name}_harmony"] = _rows(run, run[harmony.STAGE].representation)
    if "embed" in run:
        obsm["X_tsne"] = [run.map.positions]
    return obsm


def representation_key(run: StoredRun) -> str:
    return [name for name in embeddings(run) if name != "X_tsne"][-1]


def result_obs(run: StoredRun, input_obs: pd.DataFrame | None = None) -> pd.DataFrame:
    """The kept cells, with the input's columns, the run's, and the names that the user gave."""
    obs = run.cell_metadata.obs() if input_obs is None else input_obs
    return with_columns(cell_table(run, obs), obs_columns(run) | label_column(run, obs.index))


def _run_entries(run: StoredRun) -> dict[str, Any]:
    """Scanpy's entries of `uns`, and the run's own under "cellsne"."""
    normalized, model = run[normalize.STAGE], run[pca.STAGE].model
    uns: dict[str, Any] = {
        "cellsne": {
            "format": FORMAT_VERSION,
            "version": __version__,
            "settings": run.settings.of_results(),
        }
    }
    if normalized.transform.kind in ("log1p", "logged"):
        # Scanpy takes a missing base for e, and a stored None is unreadable before anndata 0.11.
        uns["log1p"] = {}
    if model is not None:
        uns["hvg"] = {"flavor": normalized.method}
    if "embed" in run:
        used = (run.map, run["sigma"], run.settings.metric, representation_key(run))
        uns["tsne"] = {"params": tsne_parameters(*used)}
    if "quality" in run:
        uns["cellsne"]["quality"] = uns_entry(run)
    return uns


def _rows(run: StoredRun, blocks: Sequence[Rows]) -> Iterator[np.ndarray]:
    return made_ahead(lambda block: block.x, blocks, run.settings.threads)


def _chosen_genes(run: StoredRun) -> Iterator[dict[str, Csr]]:
    blocks = run[normalize.STAGE].matrix or ()
    return made_ahead(lambda block: {"X": block.to_csr()}, blocks, run.settings.threads)


def _all_genes(run: StoredRun, with_counts: bool = True) -> Iterator[dict[str, Csr]]:
    filtered, transform = run.kept, run[normalize.STAGE].transform
    kept = FilteredCounts(run.source, filtered)
    every, depth_genes = np.ones(filtered.input_genes, bool), filtered.gene_mask()

    def read(index: int) -> dict[str, Csr]:
        counts, keep = kept.block(index)
        matrices = {"X": transform.apply(counts, keep, every, depth_genes)}
        if with_counts and transform.kind in ("log1p", "arcsinh"):
            matrices["counts"] = select(counts, keep, every)
        return matrices

    return made_ahead(read, range(filtered.input_blocks), run.settings.threads)
