"""`cellsne.run`, `cellsne.open`, and the run that they return."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cellsne.compat.folders.format_1 import planner_for
from cellsne.core.machine import usable_cores
from cellsne.engine import dask_input, graph
from cellsne.engine.analyses import carry_over
from cellsne.engine.driver import Driver, driving, identify, preflight
from cellsne.engine.growth import suggest_start
from cellsne.engine.observer import Observer
from cellsne.engine.parent import request_of
from cellsne.engine.request import Request, with_absolute_paths
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.execution.budget import spare_processes
from cellsne.execution.choice import Connect, connect, through_client
from cellsne.execution.executor import single_threaded_blas
from cellsne.execution.heap import use_one_heap
from cellsne.kernels._helpers import HELPER_BYTES, compiling_ahead
from cellsne.outputs import picture_of, update_outputs, write_outputs
from cellsne.plotting.lookup import check_color_settings
from cellsne.report.notebook import NotebookProgress, in_notebook, run_as_html
from cellsne.results.comparison import Comparison
from cellsne.results.labels import upgrade_labels
from cellsne.settings import Settings, lookup
from cellsne.stages import labels, markers
from cellsne.stages.contract import Results, Stage
from cellsne.store.manifest import LABELS, find_manifest, kept_maps, map_key, read_manifest
from cellsne.store.records import Damaged
from cellsne.store.storage import open_storage
from cellsne.study import compare_conditions, comparison_settings

if TYPE_CHECKING:
    from anndata import AnnData
    from distributed import Client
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
        self,
        file: Location,
        *,
        format: Literal["10x"] | None = None,
        all_genes: bool = False,
        neighbors: bool | int | None = None,
    ) -> Path:
        """Write the result to a file, without holding it in memory.

        Parameters
        ----------
        file : path
            A local .h5ad or .zarr for all of it, or a .csv for the map and the cells' columns.
        format : {"10x"}, optional
            Makes `file` a folder for R, with the raw counts of every gene, the cells' columns, the
            layouts, and `load.R`, which loads them as a Seurat object.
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

        return export(self, file, format=format, all_genes=all_genes, neighbors=neighbors)

    def markers(
        self,
        top: int | None = None,
        *,
        by: Literal["score", "specificity"] = "score",
        of_names: bool = False,
    ) -> "DataFrame":
        """The marker genes of each cluster, or of each group of `markers_by`.

        Parameters
        ----------
        top : int, optional
            How many genes of each group to keep, from the best. By default, all.
        by : {"score", "specificity"}
            What ranks the genes. High scores often go to abundant genes that all cells have.
        of_names : bool
            Give the markers of the names that `cellsne label` stored.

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
        if by not in ("score", "specificity"):
            raise InputError(f"by cannot be {by!r}.", 'Give "score" or "specificity".')
        if of_names and labels.STAGE not in self:
            raise InputError(
                "The run has no markers of names.",
                "Store two or more names with `cellsne label`, and open the run again.",
            )
        return self[labels.STAGE if of_names else markers.STAGE].table(self.source.var(), top, by)

    def compare(
        self,
        by: str,
        sample: str | Sequence[str],
        *,
        control: object = None,
        paired: str | None = None,
        covariates: str | Sequence[str] = (),
        groups: str | None = None,
        min_cells: int = 10,
        genes: bool = True,
        out: Location | None = None,
        **settings: Any,
    ) -> Comparison:
        """Test each group's genes and share between conditions, with samples as the replicates.

        Parameters
        ----------
        by : str
            The column of `obs` with each sample's condition.
        sample : str or list of str
            The column of samples, or the columns that tell them apart together.
        control : str, optional
            The condition that the others are set against. By default one that is called like a
            control, or else the first.
        paired : str, optional
            The column of donors, if each gave a sample in several conditions.
        covariates : str or list of str
            Columns of samples to adjust for.
        groups : str, optional
            The column of cell types. By default your names for the cells, or else the clusters.
        min_cells : int
            A sample counts for a group's genes if it has this many of the group's cells.
        genes : bool
            If false, only the composition is tested, which needs neither counts nor PyDESeq2.
        out : path, optional
            The folder of the tables and of `pseudobulk.h5ad`. By default "compare-BY" in the run's.
        **settings
            Those that say where to run. Groups are tested side by side only with `workers`.

        Returns
        -------
        comparison
            With the tables `genes`, `composition` and `shares`, the name of the `control`, and
            `skipped`, which says why a group's genes were not tested.

        Raises
        ------
        InputError
            If a condition has no replicates, or the design is confounded.

        Examples
        --------
        >>> import anndata, numpy as np, cellsne
        >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(2, (100, 300)))
        >>> adata.obs["mouse"] = np.repeat(["m1", "m2", "m3", "m4"], 25)
        >>> adata.obs["diet"] = np.repeat(["control", "fat"], 50)
        >>> run = cellsne.run(adata, "mice", n_pcs=10)
        >>> list(run.compare("diet", "mouse", genes=False).composition.columns[:3])
        ['group', 'share_control', 'share_fat']
        """
        for name in settings:
            if lookup(name).name in self.settings.of_results():
                raise InputError(f"A comparison cannot change {name}.", "Give it to `cellsne.run`.")
        design = by, sample, control, paired, covariates, groups, min_cells, genes
        with reopened(self.path, settings | comparison_settings(*design)) as (stored, driver):
            if map_key(stored.manifest) != map_key(self.manifest):
                raise InputError(
                    f"This is not the present map of {self.path}.",
                    "Open the run again, without `map`.",
                )
            stored = compare_conditions(driver, stored, out)[0]
        # So that this object's figures and exports know of the comparison too.
        for name in ("settings", "finished", "manifest", "costs"):
            object.__setattr__(self, name, getattr(stored, name))
        return Comparison(stored)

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

    def _repr_html_(self) -> str:
        return run_as_html(self, picture_of(self) if "embed" in self else None)


def run(
    data: Any,
    out: Location,
    *,
    config: Location | None = None,
    client: "Client | None" = None,
    **settings: Any,
) -> Run:
    """Take counts to a map in the folder `out`. The same call again resumes or repairs it.

    Progress goes to the logger "cellsne", at level INFO. A notebook also shows a bar.

    Parameters
    ----------
    data : path, URL, list of them, or AnnData
        The counts, which are not changed. An AnnData may be backed, lazily read or Dask-backed.
    out : path or URL
        The run folder.
    config : path, optional
        Settings in TOML.
    client : distributed.Client, optional
        Runs the tasks on your Dask cluster, whose workers must have cellsne and see `out`.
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
    request = request_of(data, out, settings, config)
    cluster = None if client is None else through_client(client, request.settings)
    with NotebookProgress() if in_notebook() else nullcontext(Observer()) as observer:
        return fulfil(request, observer, cluster)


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


def fulfil(request: Request, observer: Observer, cluster: Connect | None = None) -> Run:
    """`cluster` connects to a queue's workers or the user's, in place of local ones."""
    if request.settings.memory is not None:
        use_one_heap()
    inputs, local_workers = request.inputs, 0 if cluster else request.settings.workers or 0
    # A Dask array is identified as it is computed, which takes the workers.
    if is_dask_backed := dask_input.is_dask_backed(request):
        preflight(request, thorough=False)
    else:
        found = identify(request, local_workers)
    with ExitStack() as stack:
        if cluster is None:
            stack.enter_context(compiling_ahead(spare_processes(request.settings, HELPER_BYTES)))
        driver = stack.enter_context(
            driving(request.storage, request.settings, observer, cluster or connect)
        )
        if is_dask_backed:
            request = stack.enter_context(dask_input.computed(request, driver))
            found = identify(request, local_workers)
        request.write_given_files()
        if request.storage.exists(LABELS):
            with suppress(InputError, Damaged):
                upgrade_labels(StoredRun.open(request.storage.root))
        planner = planner_for(request, found.fingerprint)
        previous, maps = find_manifest(request.storage), kept_maps(request.storage)

        def on_input_read(run: Results) -> None:
            if is_dask_backed:
                dask_input.remove_chunks(request)
            check_color_settings(run)
            suggest_start(request.storage, previous, run)

        stored = replace(driver.run(request, found, planner, on_input_read), inputs=inputs)
        if all(stage in stored for stage in graph.of_run(request.settings)):
            checked = replace(stored, is_input_checked=request.stamps() == found.stamps)
            checked = carry_over(driver, checked, maps.get(map_key(stored.manifest)) or previous)
            write_outputs(checked, observer)
            stored = replace(checked, is_input_checked=False)
    return Run(**{field.name: getattr(stored, field.name) for field in fields(stored)})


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
