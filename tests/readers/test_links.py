"""Inputs given as links, from a server on loopback that can behave as badly as real ones do."""

import hashlib
import re
import shutil
import socket
import threading
import time
from contextlib import suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import Mock
from urllib.parse import urlsplit

import numpy as np
import pytest

import cellsne
from cellsne.cli.main import main
from cellsne.core import downloads
from cellsne.readers.fingerprint import fingerprint
from cellsne.settings.inputs import InputSettings
from tests.readers import writers
from tests.readers.writers import counts, read, whole

SECRET = "do-not-store-this-signature"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, urlsplit(self.path).path
        if path in server.redirects:
            return self.answer(302, {"Location": server.redirects[path]})
        file = server.folder / path.lstrip("/")
        if server.statuses or not file.is_file():
            return self.answer(server.statuses.pop() if server.statuses else 404, server.headers)
        content = file.read_bytes()
        tag = f'"{hashlib.sha256(content).hexdigest()}"'
        status, headers = 200, {"ETag": tag} if "tags" in server.gives else {}
        if "dates" in server.gives:
            tag = headers["Last-Modified"] = "Mon, 01 Jan 2024 10:00:00 GMT"
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if asked and "ranges" in server.gives and self.headers["If-Range"] in (tag, None):
            last = int(asked[2] or len(content) - 1)
            headers.pop("Last-Modified", None)
            headers["Content-Range"] = f"bytes {asked[1]}-{last}/{len(content)}"
            status, content = 206, content[int(asked[1]) : last + 1]
        if "sizes" in server.gives:
            headers["Content-Length"] = len(content)
        self.answer(status, headers | server.headers)
        content = content[: server.cuts.pop(0)] if server.cuts else content
        server.sent += len(content)
        with suppress(ConnectionError):
            self.wfile.write(content)

    def answer(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *message):
        pass


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setenv("CELLSNE_DOWNLOADS", str(tmp_path / "downloads"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(downloads, "PAUSE_SECONDS", 0)
    downloads.check_again()
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.url = tmp_path / "served", f"http://127.0.0.1:{server.server_port}"
        server.gives, server.headers, server.redirects = {"ranges", "sizes", "tags"}, {}, {}
        server.cuts, server.statuses, server.sent = [], [], 0
        server.folder.mkdir()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def serve_noise(web, seed=0):
    content = np.random.default_rng(seed).bytes(1_000_000)
    (web.folder / "noise").write_bytes(content)
    return content


def fetch(web, path="noise"):
    downloads.check_again()
    return downloads.local_copy(f"{web.url}/{path}")


@pytest.mark.second_set
@pytest.mark.parametrize("gives", [{"ranges", "sizes", "tags"}, set()], ids=["all", "nothing"])
def test_a_link_is_followed_and_fetched_once_whatever_the_server_gives(web, gives):
    size = writers.h5ad(counts(), web.folder).stat().st_size
    web.gives, web.redirects = gives, {"/records/1/a.h5ad": f"/a.h5ad?Signature={SECRET}"}
    source = read(f"{web.url}/records/1/a.h5ad?download=1")
    np.testing.assert_array_equal(whole(source), counts().X.toarray())
    assert web.sent == size


@pytest.mark.parametrize(
    ("gives", "sent"),
    [({"ranges", "tags"}, 1), ({"ranges", "dates"}, 1), ({"tags"}, 1.6), (set(), 1.6)],
)
def test_a_dropped_connection_is_resumed_or_begun_again(web, gives, sent):
    content, web.gives, web.cuts = serve_noise(web), {"sizes", *gives}, [300_000, 300_000]
    assert fetch(web).read_bytes() == content
    assert web.sent / len(content) == pytest.approx(sent, abs=0.15)


@pytest.mark.parametrize("is_changed", [False, True])
def test_the_next_command_resumes_a_download_unless_the_file_has_changed(web, is_changed):
    content, web.cuts = serve_noise(web), [800_000] + [0] * downloads.ATTEMPTS
    with pytest.raises(cellsne.InputError, match="run the same command again"):
        fetch(web)
    content, web.sent = serve_noise(web, seed=1) if is_changed else content, 0
    assert fetch(web).read_bytes() == content
    assert (web.sent > 300_000) == is_changed


def test_a_copy_serves_until_the_file_changes_and_while_the_server_is_down(web):
    serve_noise(web)
    first = fetch(web).stat()
    assert fetch(web).stat().st_mtime_ns == first.st_mtime_ns
    content, web.statuses = serve_noise(web, seed=1), []
    assert fetch(web).read_bytes() == content
    web.statuses = [503]
    with pytest.warns(cellsne.CellsneWarning, match="downloaded earlier"):
        assert fetch(web).read_bytes() == content


def test_a_busy_server_is_asked_again(web):
    content, web.statuses = serve_noise(web), [503, 429]
    assert fetch(web).read_bytes() == content


def test_a_server_gets_the_pause_that_it_asks_for(web, monkeypatch):
    pauses = []
    monkeypatch.setattr(downloads, "time", Mock(wraps=time, sleep=pauses.append))
    for name, asked in {
        "noise": "7",
        "noise?raw": formatdate(time.time() + 60, usegmt=True),
    }.items():
        content, web.statuses, web.headers = serve_noise(web), [429], {"Retry-After": asked}
        assert fetch(web, name).read_bytes() == content
    assert pauses == [7, pytest.approx(55, abs=6)]
    web.statuses, web.headers = [503], {"Retry-After": "3600"}
    with pytest.raises(cellsne.InputError, match="again in 60 minutes"):
        fetch(web, "other")


def test_a_challenge_is_named_and_a_file_in_preparation_is_waited_for(web):
    content, web.statuses = serve_noise(web), [202, 202]
    assert fetch(web).read_bytes() == content
    web.statuses, web.headers = [202], {"x-amzn-waf-action": "challenge"}
    with pytest.raises(cellsne.InputError, match="only a browser can pass"):
        fetch(web, "other")


def test_a_cut_download_of_no_stated_size_is_completed_if_the_server_has_ranges(web):
    content, web.gives, web.cuts = serve_noise(web), {"ranges", "tags"}, [300_000]
    assert fetch(web).read_bytes() == fetch(web).read_bytes() == content
    assert web.cuts == []


def test_a_cut_download_of_no_stated_size_is_never_the_last_word(web):
    content, web.gives, web.cuts = serve_noise(web), {"tags"}, [300_000]
    assert len(fetch(web).read_bytes()) == 300_000
    assert fetch(web).read_bytes() == content
    web.cuts = [500_000, 500_000, 500_000]
    assert fetch(web).read_bytes() == content


def test_an_ftp_server_sees_one_login_until_it_hangs_up(tmp_path):
    servers = pytest.importorskip("pyftpdlib.servers")
    from pyftpdlib.authorizers import DummyAuthorizer
    from pyftpdlib.handlers import FTPHandler

    logins, adata = [], counts(1500, 300)

    class Counting(FTPHandler):
        authorizer = DummyAuthorizer()

        def on_login(self, username):
            logins.append(self)

    Counting.authorizer.add_anonymous(str(tmp_path))
    writers.h5ad(adata, tmp_path)
    writers.mtx(adata, tmp_path / "mtx", compressed=True)
    server, done = servers.FTPServer(("127.0.0.1", 0), Counting), threading.Event()

    def serve():
        while not done.is_set():
            server.serve_forever(timeout=0.01, blocking=False, handle_exit=False)
        server.close_all()

    (thread := threading.Thread(target=serve)).start()
    url = f"ftp://127.0.0.1:{server.address[1]}"
    try:
        for path in ("a.h5ad", "mtx", "mtx/matrix.mtx.gz"):
            fingerprint(f"{url}/{path}", InputSettings(), threads=2)
            np.testing.assert_array_equal(whole(read(f"{url}/{path}")), adata.X.toarray())
        assert len(logins) == 1
        logins[0].socket.shutdown(socket.SHUT_RDWR)
        assert read(f"{url}/a.h5ad").shape == adata.shape
        assert len(logins) == 2
        with pytest.raises(cellsne.InputError, match="does not exist"):
            read(f"{url}/absent.h5ad")
    finally:
        done.set()
        thread.join()


def test_the_servers_name_for_a_file_is_taken_but_never_as_a_path(web, tmp_path):
    serve_noise(web)
    web.headers = {"Content-Disposition": 'attachment; filename="../../GSE1_RAW.tar"'}
    copy = fetch(web, "noise?acc=GSE1&format=file")
    assert (copy.name, copy.parents[1]) == ("GSE1_RAW.tar", tmp_path / "downloads")


def test_three_links_make_a_matrix_and_a_sheet_may_name_files_beside_it(web):
    files = writers.mtx(counts(), web.folder, prefix="GSM1_", compressed=True).iterdir()
    links = [f"{web.url}/{file.name}" for file in files]
    np.testing.assert_array_equal(whole(read(links)), counts().X.toarray())
    with pytest.raises(cellsne.InputError, match="links to all three"):
        read(f"{web.url}/GSM1_matrix.mtx.gz")
    writers.h5ad(counts(), web.folder)
    (web.folder / "sheet.csv").write_text("sample,path\nfirst,a.h5ad\n")
    assert set(read(f"{web.url}/sheet.csv?download=1").obs()["sample"]) == {"first"}


def test_a_bad_link_is_a_message_without_its_secret(web, tmp_path, capsys):
    (web.folder / "login.h5ad").write_text("<!DOCTYPE html><html><body>Sign in</body></html>")
    web.redirects = {"/loop": f"/loop?token={SECRET}"}
    for link, expected in {
        f"{web.url}/absent.h5ad?token={SECRET}": "answered 404",
        f"{web.url}/login.h5ad?{SECRET}": "HTML or XML page",
        f"{web.url}/loop": "leads to no file",
        web.url.replace("://", f"://me:{SECRET}@"): ".netrc",
    }.items():
        assert main(["run", link, "--out", str(tmp_path / "run")]) == 2
        said = capsys.readouterr().err
        assert (expected in said, SECRET in said) == (True, False), said
    assert main(["run", "a.h5ad", "--out", f"{web.url}/run"]) == 2
    assert "can only be an input" in capsys.readouterr().err


def test_a_run_from_signed_links_stores_no_secret_and_outlives_them(web, tmp_path, capsys):
    adata, out = counts(120, 60), tmp_path / "run"
    path = writers.h5ad(adata, web.folder)
    adata.obs.assign(donor="Ann").to_csv(web.folder / "cells.csv", index_label="barcode")
    query, flags = f"?download=1&X-Amz-Signature={SECRET}", ["--n-iter=30", "--min-genes=1"]
    links = [f"{web.url}/a.h5ad{query}", "--obs", f"{web.url}/cells.csv{query}"]
    assert main(["run", *links, "--out", str(out), *flags]) == 0
    local = cellsne.run(path, tmp_path / "local", n_iter=30, min_genes=1, until="embed")
    assert cellsne.open(out)["embed"].positions.tobytes() == local["embed"].positions.tobytes()

    shutil.rmtree(web.folder)
    assert main(["reproduce", str(out), "--out", str(tmp_path / "again")]) == 0
    kept = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    assert SECRET.encode() not in b"".join(kept) + "".join(capsys.readouterr()).encode()

    shutil.rmtree(tmp_path / "downloads")
    result = cellsne.open(out).to_anndata()
    assert (set(result.obs["donor"]), result.raw.shape[0]) == ({"Ann"}, 120)
    assert main(["reproduce", str(out), "--out", str(tmp_path / "third")]) == 2
    assert "Give the link again" in capsys.readouterr().err
