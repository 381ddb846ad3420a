"""`cellsne view`, through real requests and real browsers."""

import http.client
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from urllib.parse import quote, urlsplit

import numpy as np
import psutil
import pytest
from anndata import read_h5ad

import cellsne
from cellsne.analysis import by_gene
from cellsne.cli.main import main
from cellsne.plotting.colorings import Colorings
from cellsne.report.server import subsets
from cellsne.report.server.serving import serving
from cellsne.results.label_table import clusters_of, read_label_table
from cellsne.results.labels import read_labels, write_labels
from cellsne.store.lock import Lock
from tests.report.steps import (
    MARKUP,
    in_both_browsers,
    lasso,
    legend,
    loops,
    name_cluster,
    name_selection,
    pick,
    search,
    selected,
)
from tests.support.reports import points, typed_counts

SWATCHES = """() => [...document.querySelectorAll("#legend .swatch")].map(
  ({ style }) => style.backgroundColor.match(/\\d+/g).map(Number))"""


class Client:
    """Speaks of cells by their names, as the page's order is the server's own."""

    def __init__(self, address):
        parts = urlsplit(address)
        self.port, self.token = parts.port, parts.query.removeprefix("token=")

    def start(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        connection.request(method, path, body, {k: v for k, v in headers.items() if v})
        return connection

    def ask(self, *arguments, **headers):
        response = self.start(*arguments, **headers).getresponse()
        return response.status, response.read()

    def get(self, path):
        status, content = self.ask("GET", path)
        assert status == 200, content
        return content

    def order(self, count):
        return np.array([self.get(f"/api/cells/{cell}").decode() for cell in range(count)])

    def job(self, path, *masks):
        status, content = self.ask("POST", path, bits(*masks))
        assert status == 200, content
        return [json.loads(line) for line in content.splitlines()]

    def gene(self, gene):
        content = self.get(f"/api/genes/{gene}")
        offset, unit = np.frombuffer(content[:8], "<f4")
        return offset + unit * np.frombuffer(content[8:], np.uint8), unit

    def name(self, name, mask):
        assert self.ask("PUT", f"/api/names?name={quote(name)}", bits(mask)) == (200, b"")


def bits(*masks):
    return b"".join(np.packbits(mask, bitorder="little").tobytes() for mask in masks)


def files(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@pytest.fixture
def folder(typed_run, tmp_path):
    return shutil.copytree(typed_run, tmp_path / "run")


@pytest.fixture
def address(folder):
    with serving(str(folder)) as server:
        yield server.address


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
def test_genes_and_top_genes_match_scanpy_on_a_subset_with_batches_and_no_doublets(
    tmp_path, monkeypatch
):
    import scanpy

    monkeypatch.setattr(by_gene, "BAND_ENTRIES", 20_000)
    counts = typed_counts(2200, genes=120, depth=np.resize([0.4, 0.2, 0.3], 2200))
    counts.obs["batch"], counts.obs["row"] = np.resize(list("aab"), 2200), np.arange(2200)
    counts.write_h5ad(tmp_path / "counts.h5ad")
    settings = {"batch_key": "batch", "doublets": "remove", "min_genes": 55, "subset": "row>=1750"}
    run = cellsne.run(tmp_path / "counts.h5ad", tmp_path / "run", n_genes=40, n_iter=0, **settings)
    with serving(run.path) as server:
        client = Client(server.address)
        adata = run.to_anndata(all_genes=True)[client.order(run.kept.cells)].copy()
        assert 200 < adata.n_obs < 450
        positions = np.frombuffer(client.get("/api/layout?name=t-SNE"), "<f4")
        np.testing.assert_array_equal(positions, adata.obsm["X_tsne"].ravel())
        rows = np.frombuffer(client.get("/api/column?key=row"), "<f4")
        np.testing.assert_array_equal(rows, adata.obs.row)
        for gene, expected in enumerate(adata.X.toarray().T):
            values, unit = client.gene(gene)
            np.testing.assert_allclose(values, expected, atol=0.51 * unit)
            np.testing.assert_array_equal(values == 0, expected == 0)

        adata.obs["cell_type"] = kinds = adata.obs.cell_type.astype("category")
        for reference, others in (("rest", kinds != "type 1"), ("type 2", kinds == "type 2")):
            *steps, last = client.job("/api/top-genes", kinds == "type 1", others)
            assert len(steps) > 1
            assert steps[-1]["share"] == 1
            scanpy.tl.rank_genes_groups(
                adata, "cell_type", groups=["type 1"], reference=reference, method="wilcoxon"
            )
            table = scanpy.get.rank_genes_groups_df(adata, "type 1").set_index("names")
            genes, scores, folds, *_ = zip(*last["result"]["rows"], strict=True)
            np.testing.assert_allclose(scores, table.scores[: len(scores)], atol=1e-3)
            expected = table.logfoldchanges[adata.var_names[list(genes)]]
            np.testing.assert_allclose(folds, expected, atol=1e-3)
    assert main(["verify", run.path]) == 0
    assert main(["reproduce", run.path, "--out", str(tmp_path / "again")]) == 0
    before = files(run.path)
    with serving(run.path):
        assert files(run.path) == before


def test_a_bad_request_gets_a_clear_4xx_and_changes_nothing(address, folder):
    client, before = Client(address), files(folder)
    every, none = np.ones(400, bool), np.zeros(400, bool)
    put = ("PUT", "/api/names?name=x", bits(every))
    for status, words, request, headers in [
        (403, "token", ("GET", "/"), {}),
        (403, "token", ("GET", "/?token=%C3%A9"), {}),
        (403, "token", put, {"Authorization": None}),
        (403, "token", put, {"Authorization": f"Bearer {client.token[:-1]}"}),
        (403, "localhost", put, {"Host": "127.0.0.1.example"}),
        (403, "own page", put, {"Origin": "http://127.0.0.1:1"}),
        (403, "own page", put, {"Origin": "null"}),
        (404, "nothing", ("GET", "/manifest.json"), {}),
        (404, "nothing", ("GET", "/api/../../manifest.json"), {}),
        (404, "column", ("GET", "/api/column?key=../manifest.json"), {}),
        (404, "layout", ("GET", "/api/layout?name=none"), {}),
        (404, "gene", ("GET", "/api/genes/300"), {}),
        (404, "nothing", ("GET", "/api/genes/-1"), {}),
        (404, "cell", ("GET", "/api/cells/400"), {}),
        (404, "map", ("GET", "/subsets/abc/api/cells/0"), {}),
        (400, "one key", ("GET", "/api/column"), {}),
        (400, "Bad Request", ("GET", "/api/column?key=%ff"), {}),
        (405, "Not Allowed", ("DELETE", "/api/cells/0"), {}),
        (400, "one name", ("PUT", "/api/names", bits(every)), {}),
        (400, "one line", ("PUT", "/api/names?name=a%0Ab", bits(every)), {}),
        (400, "1,000", ("PUT", f"/api/names?name={'x' * 1001}", bits(every)), {}),
        (400, "50 bytes", (*put[:2], b"\xff"), {}),
        (413, "50 bytes", put[:2], {"Content-Length": str(10**12)}),
        (411, "Content-Length", put[:2], {"Transfer-Encoding": "chunked"}),
        (409, "3 cells", ("POST", "/api/top-genes", bits(every, none)), {}),
        (409, "overlap", ("POST", "/api/top-genes", bits(every, every)), {}),
        (409, "more cells", ("POST", "/api/subset", bits(none)), {}),
    ]:
        found, text = client.ask(*request, **headers)
        assert (found, words in text.decode()) == (status, True), (request, text)
    assert client.get("/api/names").split() == [b"cell,name"]
    assert files(folder) == before
    # An SSH tunnel may have another port at its near end.
    tunnel = {"Host": "localhost:9", "Origin": "http://localhost:9"}
    assert client.ask("GET", f"/?token={client.token}", **tunnel)[0] == 200
    own = psutil.Process().net_connections()
    assert {c.laddr.ip for c in own if c.laddr and c.laddr.port == client.port} == {"127.0.0.1"}


def test_names_wait_for_a_busy_run_and_leave_those_of_other_writers(folder, tmp_path, monkeypatch):
    run = cellsne.open(folder)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.warns(cellsne.CellsneWarning, match="could not be stored"):  # noqa: SIM117
        with serving(str(folder)) as server:
            client = Client(server.address)
            (first, second, third), place = client.order(3), np.arange(400)
            with Lock(run.storage):
                client.name("A", place == 0)
                status, text = client.ask("GET", "/api/names/stored")
                assert (status, b"in use" in text) == (409, True)
                write_labels(run, {second: "theirs"})
            client.get("/api/names/stored")
            assert read_labels(run) == {first: "A", second: "theirs"}
            assert b'"name":"theirs"' in client.get(f"/?token={client.token}")
            (folder / "labels.json").write_text("damaged")
            client.name("C", place == 2)
    assert (folder / "labels.json").read_text() == "damaged"
    (rescued,) = tmp_path.glob("cellsne-names-*.csv")
    assert read_label_table(run, rescued) == {first: "A", second: "theirs", third: "C"}


def test_hanging_up_stops_a_mapping_and_a_failed_one_says_why(address, monkeypatch):
    client, half = Client(address), np.arange(400) < 200

    def children():
        return [p for p in psutil.Process().children() if "--subset" in p.cmdline()]

    monkeypatch.setattr(subsets, "_COMMAND", "import time; time.sleep(60)")
    response = client.start("POST", "/api/subset", bits(half)).getresponse()
    response.readline()
    (child,) = children()
    assert client.ask("POST", "/api/subset", bits(~half))[0] == 409
    response.fp.raw._sock.shutdown(socket.SHUT_RDWR)
    monkeypatch.setattr(subsets, "_COMMAND", "import sys; sys.exit('error: No room.')")
    deadline = time.monotonic() + 20
    while (answer := client.ask("POST", "/api/subset", bits(half)))[0] == 409:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert not child.is_running()
    assert json.loads(answer[1].splitlines()[-1])["error"].endswith("mapped. No room.")


def test_a_run_whose_input_is_gone_offers_its_variable_genes(tmp_path):
    typed_counts(100).write_h5ad(tmp_path / "counts.h5ad")
    run = cellsne.run(tmp_path / "counts.h5ad", tmp_path / "run", n_genes=30, n_iter=0)
    adata = run.to_anndata(all_genes=True)
    (tmp_path / "counts.h5ad").unlink()
    with pytest.warns(cellsne.CellsneWarning, match="Only the 30"), serving(run.path) as server:
        client, chosen = Client(server.address), adata.var.highly_variable.to_numpy()
        values, unit = client.gene(chosen.argmax())
        expected = adata[client.order(100), chosen.argmax()].X.toarray().ravel()
        np.testing.assert_allclose(values, expected, atol=0.51 * unit)
        assert client.ask("GET", f"/api/genes/{chosen.argmin()}")[0] == 409
    assert "by_gene" not in cellsne.open(run.path)


@in_both_browsers
def test_the_served_page_shows_genes_compares_and_stores_names_as_typed(blank, address, folder):
    page, run = blank.open(address), cellsne.open(folder)
    index, paths = run.source.obs().index, loops(page)
    lasso(page, paths[2])
    page.shows("#top-genes", "Log2 fold")
    assert {row[0] for row in page.rows("#top-genes")[1:11]} == {
        f"<i>G{gene}<i>" for gene in range(20, 30)
    }
    page.click("#compare")
    lasso(page, paths[0])
    page.shows("#top-genes", "against the other 100 cells")
    assert page.rows("#top-genes")[1][::3] == ["MS4A1", "100%"]
    search(page, "ms4a1", "MS4A1")
    page.act([("move", page.pixels("#fde725")[0])])
    page.shows("#tooltip", "cell_type: type 0")
    assert selected(page.reload()) == 100
    page.press("Escape", "Escape")

    pick(page, "hundred", "kind 7")
    name_selection(page, MARKUP[0])
    cluster = clusters_of(run).codes[7]
    name_cluster(page, cluster, "Tü")
    page.shows("#names-note", "Stored in the run.")
    lassoed = dict.fromkeys(index[7::100], MARKUP[0])
    assert read_labels(run) == dict.fromkeys(index[3::4], "Tü") | lassoed
    page.color_by("Your names")
    stored = Colorings(cellsne.open(folder)).colors("cellsne_label")
    assert page.evaluate(SWATCHES)[:-1] == [list(bytes.fromhex(c[1:])) for c in stored.values()]
    page.click("#undo")
    page.until(lambda: read_labels(run) == lassoed)
    assert legend(page.reload()) == {MARKUP[0]: 4, "no label": 396}


def test_map_these_cells_makes_a_run_and_opens_it(blank, address, folder):
    page = blank.open(address)
    page.click("#legend button", 1)
    page.click("#legend button", 2, shift=True)
    page.click("#tab-selection")
    page.click("#map-cells")
    page.shows("#mapping", "Mapping 200 cells")
    page.click("#mapping .cancel")
    page.shows("#mapping", "Cancelled")
    page.click("#mapping button")
    page.page.wait_for_url("**/subsets/**", timeout=300_000)
    assert legend(page.ready(), "cell_type") == {"type 1": 100, "type 2": 100}
    search(page, "CD3E", "CD3E")
    (made,) = folder.parent.glob("run-subset-*")
    assert {*read_h5ad(made / "result.h5ad").obs.cell_type} == {"type 1", "type 2"}


def test_a_read_only_run_is_explored_and_named_with_nothing_stored(blank, folder, tmp_path):
    run, before = cellsne.open(folder), files(folder)
    with serving(str(folder), may_store=False) as server:
        page = blank.open(server.address)
        search(page, "CD3E", "CD3E")
        name_cluster(page, 0, "B")
        page.shows("#names-note", "read-only")
        table = page.download("#save-names", tmp_path / "names.csv")
        assert legend(page.reload()) == {"B": 100, "no label": 300}
    assert files(folder) == before
    assert not server.scratch.exists()
    members = run.source.obs().index[clusters_of(run).codes == 0]
    assert read_label_table(run, table) == dict.fromkeys(members, "B")
    page.type("#gene", "CD3D")
    page.press("Enter")
    page.shows("#alert", "The server does not answer")


def test_a_run_of_a_representation_is_served_without_genes(blank, tmp_path):
    cellsne.run(
        points(np.random.default_rng(0).normal(size=(99, 4))), tmp_path, use_rep="X", dims=1
    )
    with serving(str(tmp_path)) as server:
        page = blank.open(server.address)
        page.click("#legend button")
        page.click("#tab-selection")
        assert selected(page) > 0
        assert not any(map(page.is_visible, ["#gene", "#map-cells", "#alert"]))


@pytest.mark.skipif(sys.platform != "linux", reason="signals, and a browser from BROWSER")
def test_the_command_opens_a_browser_without_the_token_and_ends_with_the_names_in_the_result(
    folder, tmp_path, cli
):
    browser = tmp_path / "browser"
    browser.write_text('#!/bin/sh\necho "$1" > "$0.part" && mv "$0.part" "$0.opened"\n')
    browser.chmod(0o755)
    command = [sys.executable, "-c", subsets._COMMAND, "view", folder]
    environment = os.environ | {"BROWSER": str(browser)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            client = Client(address := process.stdout.readline().strip())
            client.name("T", np.arange(400) < 7)
            taken = cli("view", folder, "--port", client.port)
            assert (taken.status, "--port" in taken.err) == (2, True)
            deadline = time.monotonic() + 20
            while not (opened := tmp_path / "browser.opened").exists():
                assert time.monotonic() < deadline
                time.sleep(0.05)
            file = Path(urlsplit(opened.read_text().strip()).path)
            assert client.token not in opened.read_text()
            assert address in file.read_text()
            assert file.parent.stat().st_mode & 0o077 == 0
        finally:
            process.send_signal(signal.SIGTERM)
        assert "result.h5ad" in process.stdout.read()
    assert process.returncode == 0
    assert (read_h5ad(folder / "result.h5ad").obs.cellsne_label == "T").sum() == 7


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_released_folder_is_served_and_takes_names(release, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / f"compat/samples/{release}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    run = cellsne.open(tmp_path / "sample/table")
    with serving(run.path) as server:
        client, some = Client(server.address), np.arange(run.kept.cells) < 9
        assert json.loads(client.get("/api/sections"))[0]["id"] == "samples"
        assert client.job("/api/top-genes", some, ~some)[-1]["result"]["rows"]
        client.name("new", some)
    assert list(read_labels(run).values()).count("new") == 9
