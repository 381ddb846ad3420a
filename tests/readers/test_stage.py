import pickle

import fsspec
import numpy as np
import pytest

import cellsne
from cellsne.engine.request import Request
from cellsne.readers.fingerprint import fingerprint
from cellsne.readers.io.files import File
from cellsne.readers.opening import preflight
from cellsne.settings.inputs import InputSettings
from tests.readers import writers
from tests.readers.writers import WRITERS, counts, read, whole


def test_the_same_counts_give_the_same_map_in_every_format(tmp_path):
    adata, maps = counts(120, 60), {}
    for number, (format, write) in enumerate(WRITERS.items()):
        folder = tmp_path / str(number)
        folder.mkdir()
        run = cellsne.run(
            write(adata, folder), folder / "run", n_iter=30, min_genes=1, until="embed"
        )
        maps[format] = run["embed"].positions.tobytes()
        assert not [path for path in (folder / "run/scratch").rglob("*") if path.is_file()]
    assert maps == dict.fromkeys(WRITERS, maps["h5ad csr"])


@pytest.mark.second_set
@pytest.mark.parametrize(
    "format", ["h5ad csr", "h5ad csc", "zarr csr", "mtx.gz", "mtx in zip", "csv"]
)
def test_inputs_are_read_from_other_storage(format, tmp_path):
    adata = counts()
    path = WRITERS[format](adata, tmp_path)
    url = f"memory://{tmp_path.name}/{path.name}"
    fsspec.filesystem("memory").put(str(path), url, recursive=True)
    np.testing.assert_array_equal(whole(read(url)), adata.X.toarray())
    assert fingerprint([url], InputSettings()) == fingerprint([path], InputSettings())


@pytest.mark.second_set
def test_messages_never_show_the_secrets_in_a_url():
    assert File.at("s3://key:secret@bucket/a.h5ad?token=x").name == "s3://bucket/a.h5ad"


@pytest.mark.second_set
def test_only_an_uncompressed_csr_file_is_read_in_place(tmp_path):
    adata = counts(density=1)
    in_place = read(writers.h5ad(adata, tmp_path))
    assert not in_place.copies
    np.testing.assert_array_equal(whole(pickle.loads(pickle.dumps(in_place))), adata.X.toarray())
    copied = read(writers.h5ad(adata, tmp_path, compression="gzip"))
    (tmp_path / "a.h5ad").unlink()
    np.testing.assert_array_equal(whole(copied), adata.X.toarray())


@pytest.mark.second_set
def test_preflight_gives_the_shape_without_reading_the_entries(tmp_path):
    matrix = writers.mtx(counts(), tmp_path) / "matrix.mtx"
    matrix.write_bytes(matrix.read_bytes()[:200])
    assert preflight([tmp_path], InputSettings()) == (30, 20)


@pytest.mark.second_set
def test_a_stray_file_in_an_input_folder_is_no_change_of_the_input(tmp_path):
    folder = writers.mtx(counts(), tmp_path / "in")
    request = Request.of(folder, tmp_path / "run", {})
    before = request.stamps()
    (folder / "run.log").write_text("started")
    (folder / ".DS_Store").write_bytes(bytes(8))
    assert request.stamps() == before
    writers.mtx(counts(seed=1), folder)
    assert request.stamps() != before
