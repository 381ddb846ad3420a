"""What a result holds, in AnnData's terms. The large parts are read block by block, when asked."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cellsne._version import __version__
from cellsne.compat.folders.umap_file import all_layouts
from cellsne.core.ahead import made_ahead
from cellsne.core.sparse import Csr
from cellsne.engine.sizing import holds_all
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.preprocess.expression import select
from cellsne.results.colors import RunColors
from cellsne.results.tables import gene_table
from cellsne.results.whole_rows import whole_rows
from cellsne.stages import normalize, pca
from cellsne.stages.columns import result_obs
from cellsne.stages.parts.filtered_counts import FilteredCounts
from cellsne.stages.published import Entries, Wanted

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
    # The entries of `obsm` that a table of the cells has too.
    layouts: Sequence[str] = ("X_tsne",)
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
    colors: RunColors | None = None,
) -> Contents:
    """The contents to carry on with: with every gene and the graph, if the size allows.

    `colors` brings the cells' columns, if the caller has read them already.
    """
    fits = not is_too_large(run)
    if neighbors is None:
        neighbors = fits and "neighbors" in run
    raw = fits and not all_genes and run[pca.STAGE].model is not None and _can_read_counts(run)
    if colors is None:
        input_obs = run.cell_metadata.obs()
        colors = RunColors(run, result_obs(run, input_obs), input_obs)
    contents = contents_of(run, all_genes=all_genes, neighbors=neighbors, raw=raw, obs=colors.obs)
    return replace(contents, uns={**contents.uns, **colors.as_uns()})


def _can_read_counts(run: StoredRun) -> bool:
    try:
        if run.source.original is not None:
            run.check_input()
    except InputError as error:
        warn(f"The result has no .raw, which is read from the input. {error.cause} {error.remedy}")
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
    if neighbors:
        run.require("neighbors")
    entries = _entries(run, Wanted(all_genes, neighbors, raw))
    layouts = {each.key: [each.positions] for each in all_layouts(run) if each.key}
    genes = slice(None) if all_genes else run.source.var().index.get_indexer(var.index)
    return Contents(
        obs=result_obs(run) if obs is None else obs,
        var=var,
        matrices=_all_genes(run) if all_genes else _chosen_genes(run),
        raw_var=run.source.var() if raw else None,
        raw=(block["X"] for block in _all_genes(run, with_counts=False)) if raw else (),
        obsm={**entries.obsm, **layouts},
        layouts=list(layouts),
        varm={name: values[genes] for name, values in entries.varm.items()},
        obsp=entries.obsp,
        uns=entries.uns,
    )


def _entries(run: StoredRun, wanted: Wanted) -> Entries:
    """Those of all the stages, merged."""
    own = {"format": FORMAT_VERSION, "version": __version__, "settings": run.settings.of_results()}
    found: dict[str, dict[str, Any]] = {"obsm": {}, "varm": {}, "obsp": {}, "uns": {}}
    for stage in run.stages:
        entries = stage.entries(run, wanted)
        own |= entries.uns.get("cellsne", {})
        for part, merged in found.items():
            merged.update(getattr(entries, part))
    found["uns"]["cellsne"] = own
    if "neighbors" in found["uns"] and "PCs" in found["varm"]:
        from cellsne.analysis.scanpy_graph import on_components

        found["uns"]["neighbors"] = on_components(found["uns"]["neighbors"], run[pca.STAGE].dims)
    return Entries(**found)


def _chosen_genes(run: StoredRun) -> Iterator[dict[str, Csr]]:
    blocks = run[normalize.STAGE].matrix or ()
    return made_ahead(lambda block: {"X": block.to_csr()}, blocks, run.settings.threads)


def _all_genes(run: StoredRun, with_counts: bool = True) -> Iterator[dict[str, Csr]]:
    filtered, transform = run.kept, run[normalize.STAGE].transform
    kept = FilteredCounts(run.source, filtered)
    every, depth_genes = np.ones(filtered.input_genes, bool), filtered.gene_mask()

    def read(index: int) -> dict[str, Csr]:
        counts, keep = kept.block(index)
        matrices = {"X": whole_rows(transform, counts, keep, depth_genes)}
        if with_counts and transform.kind in ("log1p", "arcsinh"):
            matrices["counts"] = select(counts, keep, every)
        return matrices

    return made_ahead(read, range(filtered.input_blocks), run.settings.threads)
