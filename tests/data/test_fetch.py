import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from tests.data.fetch import HASHES, fetch, has_hash


@pytest.fixture
def fetch_from_loopback(tmp_path):
    (tmp_path / "served/counts").mkdir(parents=True)
    (tmp_path / "served/counts/a b.csv").write_bytes(b"1,2")
    (tmp_path / "hashes").write_text(f"{hashlib.sha256(b'1,2').hexdigest()}  counts/a b.csv\n")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        yield partial(fetch, url, tmp_path / "data", tmp_path / "hashes")
        server.shutdown()


def test_only_missing_and_damaged_files_are_fetched(fetch_from_loopback, tmp_path):
    assert [fetch_from_loopback(), fetch_from_loopback()] == [["counts/a b.csv"], []]
    (tmp_path / "data/counts/a b.csv").write_bytes(b"1,")
    assert fetch_from_loopback() == ["counts/a b.csv"]
    assert (tmp_path / "data/counts/a b.csv").read_bytes() == b"1,2"


def test_a_wrong_or_missing_file_is_refused_and_not_kept(fetch_from_loopback, tmp_path):
    (tmp_path / "served/counts/a b.csv").write_bytes(b"<html>")
    with pytest.raises(SystemExit, match="wrong hash"):
        fetch_from_loopback()
    (tmp_path / "served/counts/a b.csv").unlink()
    with pytest.raises(SystemExit, match="404"):
        fetch_from_loopback()
    assert not list((tmp_path / "data/counts").iterdir())


def test_the_hashes_are_those_of_the_data(shared_data):
    listed = [line.split(maxsplit=1) for line in HASHES.read_text().splitlines()]
    assert [name for digest, name in listed if not has_hash(shared_data / name, digest)] == []
