"""`cellsne.run`, `cellsne.open`, and the run that they return."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cellsne.compat.folders.format_1 import planner_for
from cellsne.core.machine import usable_cores
from cellsne.engine import graph
from cellsne.engine.driver import Driver, driving, identify
from cellsne.engine.growth import suggest_start
from cellsne.engine.observer import Observer
from cellsne.engine.parent import request_of
from cellsne.engine.request import Request, with_absolute_paths
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.execution.choice import Connect, connect
from cellsne.execution.executor import single_threaded_blas
from cellsne.execution.heap import use_one_heap
from cellsne.outputs import update_outputs, write_outputs
from cellsne.plotting.lookup import check_color_settings
from cellsne.results.labels import upgrade_labels
from cellsne.settings import Settings, lookup
from cellsne.stages import markers
from cellsne.stages.contract import Results, Stage
from cellsne.store.manifest import LABELS, find_manifest, read_manifest
from cellsne.store.records import Damaged
from cellsne.store.storage import open_storage

if TYPE_CHECKING:
    from anndata import AnnData
    from pandas import DataFrame

Location = str | os.PathLike[str]


class Run(StoredRun):
    """A run folder, as `run` and `open` return it.

    Attributes
    ----------
    path : str
        Where it is.
    settings
        What it was run with.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
    >>> run = cellsne.run(adata, "components", n_pcs=10, until="pca")
    >>> run.annotate(adata)
    >>> adata.obsm["X_pca"].shape
    (100, 10)
    """

    def to_anndata(
        self, *, all_genes: bool = False, neighbors: bool | int | None = None
    ) -> "AnnData":
        """The kept cells with their results, as in `result.h5ad`.

        Parameters
        ----------
        all_genes : bool
            Read the input again, to put every gene in X and the raw counts in the layer "counts".
        neighbors : bool or int, optional
            Whether to add the neighbour graph in Scanpy's form; a number gives its neighbours.
            By default it is added unless the run is very large.

        Returns
        -------
        anndata.AnnData

        Examples
        --------
        >>> import anndata, numpy as np, cellsne
        >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
        >>> run = cellsne.run(adata, "my_run", n_pcs=10)
        >>> result = run.to_anndata(all_genes=True)
        >>> result.obsm["X_tsne"].shape, result.layers["counts"].shape
        ((100, 2), (100, 300))
        """
        from cellsne.results.assemble import to_anndata

        return to_anndata(self, all_genes=all_genes, neighbors=neighbors)

    def annotate(
        self, adata: "AnnData", *, neighbors: bool | int = False, key_added: str | None = None
    ) -> None:
        """Copy the results onto your own object, matched by the names of cells and genes.

        Parameters
        ----------
        adata : anndata.AnnData
            The input, or any subset of it. Its X stays as it is. Cells that the run dropped get
            NaN, and False in `obs["cellsne_kept"]`.
        neighbors : bool or int
            Whether to add the neighbour graph; a number says of how many neighbours.
        key_added : str, optional
            Puts this run beside another: with "b", it adds `obsm["X_tsne_b"]`,
            `obs["cellsne_cluster_b"]`, `uns["rank_genes_groups_b"]` and so on.

        Examples
        --------
        >>> import anndata, numpy as np, cellsne
        >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
        >>> run = cellsne.run(adata, "my_run", n_pcs=10)
        >>> some = adata[:40].copy()
        >>> run.annotate(some)
        >>> some.obsm["X_tsne"].shape, "cellsne_cluster" in some.obs
        ((40, 2), True)
        """
        from cellsne.results.annotate import annotate

        annotate(self, adata, neighbors=neighbors, key_added=key_added)

    def export(
        self, file: Location, *, all_genes: bool = False, neighbors: bool | int | None = None
    ) -> Path:
        """Write the result to a file, without holding it in memory.

        Parameters
        ----------
        file : path
            A local .h5ad or .zarr for all of it, or a .csv for the map and the cells' columns.
        all_genes, neighbors
            As in `to_anndata`.

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> import anndata, numpy as np, cellsne
        >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
        >>> run = cellsne.run(adata, "my_run", n_pcs=10)
        >>> run.export("cells.csv").read_text().split(",")[:3]
        ['cell', 'tsne_1', 'tsne_2']
        """
        from cellsne.results.export import export

        return export(self, file, all_genes=all_genes, neighbors=neighbors)

    def markers(self, top: int | None = None) -> "DataFrame":
        """The marker genes of each cluster, or of each group of `markers_by`.

        Parameters
        ----------
        top : int, optional
            How many genes of each group to keep, from the highest score. By default, all.

        Returns
        -------
        pandas.DataFrame
            A row for each group and gene, with the columns of `markers.csv`.

        Examples
        --------
        >>> import anndata, numpy as np, cellsne
        >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
        >>> run = cellsne.run(adata, "my_run", n_pcs=10)
        >>> list(run.markers(top=3).columns[:4])
        ['group', 'names', 'scores', 'logfoldchanges']
        """
        return markers.table(self, top)

    def project(
        self,
        data: Any,
        *,
        label: str | Sequence[str] = (),
        threads: int | None = None,
        **settings: Any,
    ) -> "AnnData":
        """Place new cells on the map, which does not move.

        Parameters
        ----------
        data : path, URL, list of them, or AnnData
            The new cells' counts.
        label : str or list of str
            The columns of `obs` to carry over. By default your names for the cells, or else the
            labels that colour the map.
        threads : int, default all the usable cores
        **settings
            Those that say how to read `data`, such as `layer`.

        Returns
        -------
        anndata.AnnData
            With `obsm["X_tsne"]`, and `predicted_LABEL` and `predicted_LABEL_confidence` in `obs`.

        Examples
        --------
        >>> import anndata, numpy as np, cellsne
        >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
        >>> run = cellsne.run(adata, "my_run", n_pcs=10)
        >>> new = anndata.AnnData(np.random.default_rng(1).poisson(2, (5, 300)))
        >>> placed = run.project(new, label="cellsne_cluster")
        >>> placed.obsm["X_tsne"].shape, "predicted_cellsne_cluster" in placed.obs
        ((5, 2), True)
        """
        from cellsne.results.assemble import as_anndata
        from cellsne.results.projection.project import project

        labels = [label] if isinstance(label, str) else list(label)
        threads = lookup("threads").convert(threads) or usable_cores()
        with single_threaded_blas():
            return as_anndata(project(self, data, labels, settings, threads))

    def __repr__(self) -> str:
        return f"<cellsne run in {self.path}; finished: {', '.join(self.finished) or 'nothing'}>"


def run(data: Any, out: Location, *, config: Location | None = None, **settings: Any) -> Run:
    """Take counts to a map in the folder `out`. The same call again resumes or repairs it.

    Progress goes to the logger "cellsne", at level INFO.

    Parameters
    ----------
    data : path, URL, list of them, or AnnData
        The counts, which are not changed.
    out : path or URL
        The run folder.
    config : path, optional
        Settings in TOML.
    **settings
        The flags of `cellsne run`. They win over those in `config`.

    Returns
    -------
    Run

    Raises
    ------
    InputError
        For a mistake in the input or the call.

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
    >>> run = cellsne.run(adata, "my_run", n_pcs=10)
    >>> run.to_anndata().obsm["X_tsne"].shape
    (100, 2)
    """
    return fulfil(request_of(data, out, settings, config), Observer())


def open(path: Location, *, map: str | None = None) -> Run:
    """Open a run folder for reading. It needs neither the input nor write access.

    Parameters
    ----------
    path : path or URL
    map : str, optional
        An earlier map's key, from `cellsne status`.

    Returns
    -------
    Run

    Examples
    --------
    >>> import anndata, numpy as np, cellsne
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
    >>> _ = cellsne.run(adata, "stopped", n_pcs=10, until="pca")
    >>> cellsne.open("stopped").settings.n_pcs
    10
    """
    return Run.open(path, map)


def fulfil(request: Request, observer: Observer, queued: Connect | None = None) -> Run:
    """`queued` connects to workers that are jobs of a queue, in place of local ones."""
    if request.settings.memory is not None:
        use_one_heap()
    found = identify(request, 0 if queued else request.settings.workers or 0)
    with driving(request.storage, request.settings, observer, queued or connect) as driver:
        request.write_given_files()
        if request.storage.exists(LABELS):
            with suppress(InputError, Damaged):
                upgrade_labels(StoredRun.open(request.storage.root))
        planner = planner_for(request, found.fingerprint)
        previous = find_manifest(request.storage)

        def on_input_read(run: Results) -> None:
            check_color_settings(run)
            suggest_start(request.storage, previous, run)

        stored = driver.run(request, found, planner, on_input_read)
        finished = Run(**{field.name: getattr(stored, field.name) for field in fields(stored)})
        if all(stage in finished for stage in graph.of_run(request.settings)):
            is_unchanged = request.stamps() == found.stamps
            write_outputs(replace(finished, is_input_checked=is_unchanged), observer)
    return finished


def extend(
    path: Location, stage: Stage, *, observer: Observer | None = None, **given: Any
) -> StoredRun:
    """Add a stage that runs on request to a finished run."""
    with reopened(path, given, observer) as (stored, driver):
        stored = driver.add(stored, stage)
        update_outputs(stored, driver.observer)
    return stored


@contextmanager
def reopened(
    path: Location, given: Mapping[str, Any], observer: Observer | None = None
) -> Iterator[tuple[StoredRun, Driver]]:
    """A finished run under its folder's lock, with the `given` settings in place of its own."""
    storage = open_storage(path)
    recorded = Settings.stored(read_manifest(storage)["settings"]).of_results()
    changes = {lookup(name).name: value for name, value in given.items()}
    settings = with_absolute_paths(Settings(**recorded | changes))
    with driving(storage, settings, observer or Observer()) as driver:
        stored: StoredRun = replace(Run.open(path), settings=settings)
        stored.require_complete()
        yield stored, driver
