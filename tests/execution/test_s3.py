"""Input and run folder on an S3 server, which is moto's, on loopback."""

import itertools
import json
import logging
import os
import threading
from types import SimpleNamespace

import anndata
import numpy as np
import pytest

import cellsne
from cellsne.readers.io.files import File
from cellsne.simulate import write_atlas
from cellsne.store.blocks import StoredBlock
from cellsne.store.storage import open_storage
from tests.readers import writers
from tests.support.runs import FLAGS, GENES, SETTINGS, bits, command

SECRET = "do-not-store-this-secret"
ERROR = "<Error><Code>{}</Code><Message>Made to fail</Message></Error>"


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """Smaller than the usual one: each block costs dozens of requests."""
    folder = tmp_path_factory.mktemp("local")
    counts = write_atlas(folder / "counts.h5ad", 2200, GENES, classes=4, types=8, depth=400)
    run = cellsne.run(counts, folder / "run", threads=1, **SETTINGS)
    assert run["ingest"].n_blocks > 1
    return SimpleNamespace(counts=counts, bits=bits(run.path))


@pytest.fixture(scope="module")
def s3(reference):
    import boto3
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    moto = create_backend_app("s3")
    state = SimpleNamespace(fails=lambda method, path: None, failed=0, asked=[], sent=0)

    def application(request, respond):
        failure = state.fails(request["REQUEST_METHOD"], request["PATH_INFO"])
        if failure is None:
            state.asked.append(request["REQUEST_METHOD"])
            body = b"".join(moto(request, respond))
            state.sent += len(body)
            return [body]
        state.failed += 1
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(failure[0], [("Content-Type", "application/xml")])
        return [ERROR.format(failure[1]).encode()]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
            "AWS_ACCESS_KEY_ID": "tester",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        state.client = boto3.client("s3")
        state.client.create_bucket(Bucket="lab")
        state.client.upload_file(str(reference.counts), "lab", "counts.h5ad")
        yield state
    server.shutdown()


def objects(s3, prefix):
    pages = s3.client.get_paginator("list_objects_v2").paginate(Bucket="lab", Prefix=prefix)
    return {entry["Key"]: entry for page in pages for entry in page["Contents"]}


def test_a_run_on_s3_survives_failing_requests_and_damage(s3, reference, cli):
    arguments = ["run", "s3://lab/counts.h5ad", "--out", "s3://lab/run", *FLAGS]
    denied = ("403 Forbidden", "AccessDenied")
    s3.fails = lambda method, path: denied if method == "PUT" and "/sigma-" in path else None
    stopped = command(*arguments)
    assert stopped.returncode == 1
    assert "Could not write s3://lab/run/stages/sigma-" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    kept = {k: v for k, v in objects(s3, "run/stages/").items() if "/c." in k}

    numbers, busy = itertools.count(1), ("503 Service Unavailable", "SlowDown")
    s3.fails, s3.failed = lambda method, path: None if next(numbers) % 150 else busy, 0
    resumed = command(*arguments)
    assert resumed.returncode == 0, resumed.stderr
    assert s3.failed > 2
    s3.fails = lambda method, path: None
    assert kept.items() <= objects(s3, "run/stages/").items()
    assert bits("s3://lab/run") == reference.bits
    assert (
        cellsne.open("s3://lab/run").to_anndata().obsm["X_tsne"].tobytes() == reference.bits["map"]
    )

    manifest = s3.client.get_object(Bucket="lab", Key="run/manifest.json")["Body"].read().decode()
    assert SECRET not in manifest + stopped.stderr + resumed.stderr + resumed.stdout
    assert json.loads(cli("status", "s3://lab/run", "--json").out)["outputs"] == [
        "result.h5ad",
        "markers.csv",
        "map.png",
        "report.html",
    ]

    assert "Freed" in cli("clean", "s3://lab/run").out
    victim = max(objects(s3, "run/stages/quality-").values(), key=lambda entry: entry["Size"])[
        "Key"
    ]
    s3.client.put_object(Bucket="lab", Key=victim, Body=b"cut")
    verdict = cli("verify", "s3://lab/run")
    assert (verdict.status, verdict.out.count("damaged: stages/quality-")) == (1, 1)


@pytest.mark.parametrize("name", ["csr.h5ad", "gzip.h5ad", "csr.zarr"])
def test_an_input_is_fetched_about_once_and_listed_in_place_of_asked_about(s3, tmp_path, name):
    adata, path = writers.counts(6500, 600), tmp_path / name
    with anndata.settings.override(allow_write_nullable_strings=True):
        if name == "csr.zarr":
            adata.write_zarr(path)
        else:
            adata.write_h5ad(path, compression="gzip" if name == "gzip.h5ad" else None)
    files = [file for file in (path, *path.rglob("*")) if file.is_file()]
    for file in files:
        s3.client.upload_file(str(file), "lab", file.relative_to(tmp_path).as_posix())
    s3.asked, s3.sent = [], 0
    run = cellsne.run(f"s3://lab/{name}", tmp_path / "run", until="ingest")
    assert s3.sent < 1.2 * sum(file.stat().st_size for file in files)
    assert s3.asked.count("HEAD") < 40
    np.testing.assert_array_equal(writers.whole(run["ingest"]), adata.X.toarray())


def test_a_file_that_is_written_again_is_not_read_from_what_was_kept(s3):
    for content in (b"first", b"other"):
        s3.client.put_object(Bucket="lab", Key="twice", Body=content)
        assert File.at("s3://lab/twice").head(9) == content


@pytest.mark.parametrize("zipped", [False, True])
def test_a_block_that_is_cut_short_on_s3_counts_as_damaged(s3, zipped):
    block = StoredBlock(open_storage(f"s3://lab/cut-{zipped}"), "0")
    block.write({"x": np.arange(50_000)}, zipped=zipped)
    assert block.damage() is None
    name = "0.zip" if zipped else "0/x/c.0"
    for length in (2000, 0):
        block.storage.write(name, [block.storage.read(name)[:length]])
        assert block.damage()


def test_a_changed_result_on_s3_can_be_set_aside(s3):
    storage = open_storage("s3://lab/moved")
    storage.write("result.h5ad", [b"mine"])
    storage.move("result.h5ad", "result.changed-0.h5ad")
    assert storage.children() == ["result.changed-0.h5ad"]
    assert storage.read("result.changed-0.h5ad") == b"mine"


def test_one_driver_alone_holds_a_folder_on_s3(s3):
    from cellsne.store.lock import Lock

    storage = open_storage("s3://lab/locked")
    assert [storage.create("file", content) for content in (b"first", b"second")] == [True, False]
    with Lock(storage), pytest.raises(cellsne.InputError, match="in use"), Lock(storage):
        pass


def test_a_missing_bucket_is_a_message(s3, cli):
    done = cli("run", "s3://lab/counts.h5ad", "--out", "s3://absent/run")
    assert (done.status, "bucket does not exist" in done.err) == (1, True)


@pytest.mark.parametrize("url", [f"s3://me:{SECRET}@lab/x", f"s3://lab/x?Signature={SECRET}"])
def test_credentials_in_a_url_are_refused_and_not_repeated(s3, tmp_path, cli, url):
    for source, out in ((url, tmp_path), ("s3://lab/counts.h5ad", url)):
        done = cli("run", source, "--out", out)
        assert (done.status, "credentials" in done.err, SECRET in done.err) == (2, True, False)
