"""The user's own Dask client, Dask-backed inputs, the dashboard, and a notebook."""

import logging
import re
import threading
import uuid
from base64 import b64decode
from pathlib import Path

import anndata
import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import requests
from distributed import Client, LocalCluster

import cellsne
from cellsne.api import fulfil
from cellsne.engine.observer import Observer
from cellsne.engine.request import Request
from cellsne.errors import InputError
from cellsne.execution.choice import through_client
from tests.support.counts import as_anndata, counts, scores
from tests.support.runs import SETTINGS, bits, wait_for

SMALL = {"n_pcs": 5, "n_genes": 100, "until": "pca"}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    adata = counts()
    return adata, scores(cellsne.run(adata, tmp_path_factory.mktemp("small"), **SMALL))


def logged(array, folder):
    """The same array. Each time that a chunk is computed, a file notes which, and where."""
    folder.mkdir()

    def note(chunk, block_id=None):
        Path(folder, uuid.uuid4().hex).write_text(f"{psutil.Process().pid} {block_id}")
        return chunk

    return array.map_blocks(note, dtype=array.dtype, meta=array._meta)


def computations(folder):
    notes = [file.read_text().split(" ", 1) for file in folder.iterdir()]
    return {int(process) for process, _ in notes}, [chunk for _, chunk in notes]


def with_matrix(adata, matrix):
    return anndata.AnnData(matrix, obs=adata.obs, var=adata.var)


def tasks_on(client):
    return set(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)))


def dask_state():
    names = [name for name in logging.root.manager.loggerDict if name.startswith("distributed")]
    return {name: logging.getLogger(name).level for name in names}, repr(dask.config.config)


def test_a_lazily_read_zarr_on_a_client_gives_the_bits_of_the_file(reference, client, tmp_path):
    pytest.importorskip("xarray")
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.read_h5ad(reference.counts).write_zarr(tmp_path / "counts.zarr")
    adata = anndata.experimental.read_lazy(tmp_path / "counts.zarr")
    adata.X = logged(adata.X, tmp_path / "log")
    (levels, config), during = dask_state(), []

    class Watch(Observer):
        def started(self, stage):
            during.append(dask_state()[0])

    request = Request.of(adata, tmp_path / "run", SETTINGS)
    run = fulfil(request, Watch(), through_client(client, request.settings))
    assert bits(tmp_path / "run") == reference.bits
    assert run.to_anndata().obs.equals(cellsne.open(reference.run).to_anndata().obs)
    processes, chunks = computations(tmp_path / "log")
    assert len(chunks) == len(set(chunks)) == adata.X.npartitions > 1
    assert psutil.Process().pid not in processes
    assert not (tmp_path / "run/scratch/chunks").exists()

    names = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert {"ingest-chunks", "ingest-cells", "pca-components", "embed-optimise"} <= set(names)
    assert all(levels.items() <= each.items() for each in [*during, dask_state()[0]])
    assert dask_state()[1] == config
    assert client.submit(abs, -1).result() == 1
    wait_for(lambda: not tasks_on(client), 20)


@pytest.mark.second_set
@pytest.mark.parametrize(
    ("layout", "chunks"),
    [("csr", (70, 600)), ("csc", (300, 250)), ("dense", ((100, 0, 200), (1, 599)))],
)
def test_threads_compute_each_chunk_once_however_it_is_cut(small, tmp_path, layout, chunks):
    adata, expected = small
    matrix = adata.X.toarray() if layout == "dense" else adata.X.asformat(layout)
    array = logged(da.from_array(matrix, chunks, asarray=False), tmp_path / "log")
    lazy = with_matrix(adata, array)
    run = cellsne.run(lazy, tmp_path / "run", memory="4GB", **SMALL)
    assert np.array_equal(scores(run), expected)
    chunks = computations(tmp_path / "log")[1]
    assert len(chunks) == len(set(chunks)) == array.npartitions
    assert (run.to_anndata(all_genes=True).layers["counts"] != adata.X).nnz == 0


@pytest.mark.parametrize("with_names", [True, False])
def test_a_lazily_read_h5ad_is_run_and_annotated(small, tmp_path, with_names):
    pytest.importorskip("xarray")
    adata, expected = small
    adata.write_h5ad(path := tmp_path / "counts.h5ad")
    lazy = anndata.experimental.read_lazy(path, load_annotation_index=with_names)
    cellsne.run(lazy, tmp_path / "run", **SMALL).annotate(lazy)
    assert np.array_equal(lazy.obsm["X_pca"], expected)
    assert lazy.obs["kind"].equals(adata.obs["kind"])
    assert lazy.var["highly_variable"].sum() == SMALL["n_genes"]
    assert isinstance(lazy.X, da.Array)


def test_a_changed_dask_array_is_not_taken_for_the_old_one(small, tmp_path):
    adata, _ = small
    dense = adata.X.toarray()

    def stages():
        lazy = with_matrix(adata, da.from_array(dense, (100, 600)))
        return cellsne.run(lazy, tmp_path, **SMALL).manifest["stages"]

    first = stages()
    assert stages() == first
    dense[250, 7] += 1
    assert stages()["ingest"] != first["ingest"]


@pytest.mark.second_set
@pytest.mark.parametrize("is_given", [True, False])
def test_an_array_that_a_cluster_holds_is_read(small, client, tmp_path, is_given):
    adata, expected = small
    lazy = with_matrix(adata, client.persist(da.from_array(adata.X.toarray(), (100, 600))))
    run = cellsne.run(lazy, tmp_path, client=client if is_given else None, **SMALL)
    assert np.array_equal(scores(run), expected)


def test_an_array_that_cannot_be_sent_is_computed_by_the_driver(small, client, tmp_path):
    (adata, expected), lock = small, threading.Lock()
    array = da.from_array(adata.X.toarray(), (100, 600))
    array = array.map_blocks(lambda chunk: lock and chunk, dtype=array.dtype, name="locked")
    run = cellsne.run(with_matrix(adata, array), tmp_path, client=client, **SMALL)
    assert np.array_equal(scores(run), expected)


def test_a_bad_value_names_its_cell_and_leaves_the_cluster_idle(client, tmp_path):
    dense = np.ones((5000, 600), np.float32)
    dense[4900, 3] = np.nan
    array = da.ones((4800, 600), chunks=(1200, 600), dtype=np.float32)
    lazy = as_anndata(da.concatenate([array, dense[4800:]]))
    before = tasks_on(client)
    with pytest.raises(InputError, match=r"cell4900.* holds NaN") as kept_traceback:
        cellsne.run(lazy, tmp_path, client=client)
    wait_for(lambda: kept_traceback and tasks_on(client) <= before, 20)
    assert not (tmp_path / "scratch/chunks").exists()


def test_mistakes_about_where_to_run_are_refused_before_anything_is_written(client, tmp_path):
    closed = Client(client.cluster, set_as_default=False)
    closed.close()
    for given, message in [
        ({"client": client.cluster}, "type LocalCluster"),
        ({"client": closed}, "client is closed"),
        ({"client": client, "workers": 2}, "both say where"),
        ({"dashboard": True}, "Add --workers"),
    ]:
        with pytest.raises(InputError, match=message):
            cellsne.run(counts(), tmp_path / "run", **given)
    assert not (tmp_path / "run").exists()


def test_the_dashboard_is_served_on_loopback_while_the_run_lasts(tmp_path, caplog):
    pytest.importorskip("bokeh")
    caplog.set_level(logging.INFO, "cellsne")
    seen = []

    def listening():
        return {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}

    class Look(Observer):
        def started(self, stage):
            [url] = re.findall(r"http://127\.0\.0\.1:\d+/status", caplog.text)
            with requests.Session() as session:
                session.trust_env = False
                seen.append((session.get(url, timeout=60), listening() - before))

    before = listening()
    given = {"workers": 1, "dashboard": True, "until": "ingest"}
    fulfil(Request.of(counts(), tmp_path, given), Look())
    page, sockets = seen[0]
    assert page.ok and "Bokeh" in page.text
    assert {socket.ip for socket in sockets} == {"127.0.0.1"}
    wait_for(lambda: listening() <= before, 20)


def test_a_notebook_shows_progress_and_then_the_map(reference, finished, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    folder = finished.rename(tmp_path / "<b>run")
    code = f"import cellsne\ncellsne.run({str(reference.counts)!r}, {str(folder)!r}, **{SETTINGS})"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    updates = []

    class Recording(nbclient.NotebookClient):
        def process_message(self, message, *where):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"]["text/html"])
            return super().process_message(message, *where)

    Recording(notebook, timeout=300).execute()
    progress, shown = (each.data for each in notebook.cells[0].outputs if "data" in each)
    assert any("<progress" in html and "neighbors" in html for html in updates)
    assert progress["text/plain"].startswith("cellsne: finished after")
    [picture] = re.findall(r'base64,([^"]+)', shown["text/html"])
    assert b64decode(picture) == (folder / "map.png").read_bytes()
    assert "&lt;b&gt;run" in shown["text/html"]
    assert f"{len(cellsne.open(folder)['embed'].positions):,}" in shown["text/html"]


def test_a_run_shows_its_own_map_and_not_the_picture_of_another(reference, finished):
    (finished / "map.png").write_bytes(b"something else")
    [picture] = re.findall(r'base64,([^"]+)', cellsne.open(finished)._repr_html_())
    assert b64decode(picture) == (reference.run / "map.png").read_bytes()
    early = cellsne.run(counts(), finished.with_name("early"), **SMALL)._repr_html_()
    assert "no map yet" in early and "<img" not in early
