import os
import pickle
import zipfile

import google_crc32c
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from cellsne.kernels import checksums
from cellsne.store.blocks import StoredBlock, StoredBlocks
from cellsne.store.records import Damaged
from cellsne.store.storage import Storage, open_storage

pytestmark = [pytest.mark.quick, pytest.mark.second_set]

rng = np.random.default_rng(0)
ARRAYS = {
    "long": rng.integers(0, 2**40, 100_003),
    "matrix": rng.normal(size=(5001, 50)).astype(np.float32),
    "wide": rng.normal(size=(3, 40_000)),
    "cube": rng.normal(size=(7, 900, 30)).astype(np.float16),
    "transposed": rng.normal(size=(30, 4000)).T,
    "big_endian": np.arange(5, dtype=">i4"),
    "zeros": np.zeros(70_000, np.int32),
    "mask": rng.random(300_000) < 0.5,
    "scalar": np.float64(2.5),
    "no_rows": np.empty((0, 50), np.float32),
    "no_columns": np.empty((5, 0), np.uint8),
    "text": np.array(["NA", "", "β-cell", "a\nb"]),
    "objects": np.array([["x", "yy"], ["", "z"]], object),
    "strings": np.array(["001", "é"], np.dtypes.StringDType()),
    "word": np.array("stalled"),
    "no_text": np.array([], str),
}


@pytest.fixture(scope="module", params=[False, True], ids=["folder", "zipped"])
def zipped(request):
    return request.param


@pytest.fixture(scope="module")
def block(tmp_path_factory, zipped):
    block = StoredBlock(open_storage(tmp_path_factory.mktemp("store")), "step/0")
    block.write(ARRAYS, zipped=zipped)
    return block


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_come_back_as_they_were_written(block, name):
    expected = np.asarray(ARRAYS[name])
    assert block[name].shape == expected.shape
    assert block[name].dtype.name == expected.dtype.name
    np.testing.assert_array_equal(block[name], expected)


@pytest.mark.parametrize("name", ARRAYS)
def test_plain_zarr_reads_every_array(block, name, zipped):
    path = block.storage.local / block.path
    group = zarr.open_group(zarr.storage.ZipStore(f"{path}.zip") if zipped else path, mode="r")
    assert group[name].metadata.zarr_format == 3
    assert np.asarray(group[name][...]).tolist() == ARRAYS[name].tolist()


@settings(derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["long", "matrix", "wide", "cube", "text", "no_rows"]), st.data())
def test_rows_equal_a_slice(block, name, data):
    bound = st.integers(-2, len(ARRAYS[name]) + 2)
    start, stop = data.draw(bound), data.draw(bound)
    np.testing.assert_array_equal(block.rows(name, start, stop), ARRAYS[name][start:stop])


def test_rows_read_only_the_chunks_that_they_need(block):
    class Counting(Storage):
        def read(self, *args):
            data = super().read(*args)
            sizes.append(len(data))
            return data

        def read_into(self, name, start, buffers):
            sizes.extend(map(len, buffers))
            return super().read_into(name, start, buffers)

    sizes = []
    StoredBlock(Counting(block.storage.root), block.path).rows("matrix", 2000, 2010)
    assert 10 * 50 * 4 < sum(sizes) < ARRAYS["matrix"].nbytes / 6


@pytest.mark.parametrize("system", ["without them", "that moves only some bytes"])
def test_the_files_are_the_same_whatever_the_vectored_calls_do(
    block, tmp_path, monkeypatch, system
):
    if system == "without them":
        monkeypatch.delattr(os, "preadv", raising=False)
    else:
        monkeypatch.setattr(os, "preadv", lambda file, buffers, start: 0, False)
    copy = StoredBlock(open_storage(tmp_path), "0")
    copy.write(ARRAYS)
    assert copy.damage() is None
    assert copy.digests() == block.digests()
    np.testing.assert_array_equal(copy["matrix"], ARRAYS["matrix"])


def small_block(folder, zipped=False):
    block = StoredBlock(open_storage(folder), "0")
    block.write(
        {name: ARRAYS[name] for name in ("long", "scalar", "text", "no_rows")}, zipped=zipped
    )
    assert block.damage() is None
    return block, sorted(path for path in folder.rglob("*") if path.is_file())


def test_any_flipped_bit_in_any_file_is_noticed(tmp_path, zipped):
    block, files = small_block(tmp_path, zipped)
    for file in files:
        whole = file.read_bytes()
        for position in {0, len(whole) - 1, len(whole) - 9, *rng.integers(0, len(whole), 25)}:
            damaged = bytearray(whole)
            damaged[position] ^= 1 << rng.integers(8)
            file.write_bytes(damaged)
            assert block.damage(), (file, position)
        file.write_bytes(whole)


def test_an_archive_is_one_file_that_holds_the_files_of_the_folder(tmp_path):
    _, files = small_block(tmp_path / "folder")
    _, [file] = small_block(tmp_path / "zipped", zipped=True)
    expected = {str(each.relative_to(tmp_path / "folder/0")): each.read_bytes() for each in files}
    with zipfile.ZipFile(file) as archive:
        assert archive.testzip() is None
        assert set(archive.namelist()) == set(expected)
        assert all(archive.read(name) == expected[name] for name in expected if "/" in name)


def test_every_byte_of_an_archive_is_checked(tmp_path):
    block = StoredBlock(open_storage(tmp_path), "0")
    block.write({"x": np.arange(3)}, zipped=True)
    whole = (file := tmp_path / "0.zip").read_bytes()
    for position in range(len(whole)):
        file.write_bytes(whole[:position] + bytes([whole[position] ^ 64]) + whole[position + 1 :])
        assert block.damage(), position


def test_an_archive_with_a_long_record_repairs_a_damaged_folder(tmp_path):
    block, files = small_block(tmp_path)
    files[0].unlink()
    block.write({f"array{n}": np.array([n]) for n in range(200)}, zipped=True)
    assert block.damage() is None
    assert block["array199"].tolist() == [199]


@pytest.mark.skipif(not checksums.is_supported(), reason="the processor has no such instruction")
@pytest.mark.parametrize(("rows", "size"), [(1, 0), (2, 7), (3, 8), (4, 1001), (8, 4096)])
def test_the_checksum_kernel_matches_the_library(rows, size):
    data, found = rng.integers(256, size=(rows, size + 3), dtype=np.uint8), np.empty(rows, "<u4")
    checksums.crc32c(data, size, found)
    assert found.tolist() == [google_crc32c.value(row[:size].tobytes()) for row in data]


def test_a_cut_grown_or_missing_file_is_noticed(tmp_path, zipped):
    block, files = small_block(tmp_path, zipped)
    for file in files:
        whole = file.read_bytes()
        for changed in (b"", bytes(4), whole[: len(whole) // 2], whole[:-1], whole + b"\0"):
            file.write_bytes(changed)
            assert block.damage(), (file, len(changed))
        file.unlink()
        assert "missing" in block.damage().problem
        file.write_bytes(whole)


def test_reading_damaged_data_raises_and_never_gives_zeros(tmp_path):
    block, _ = small_block(tmp_path)
    (tmp_path / "0/long/c.0").unlink()
    with pytest.raises(Damaged, match="0/long"):
        block["long"]


def test_a_file_from_another_block_is_noticed(tmp_path):
    blocks = StoredBlocks(open_storage(tmp_path), "step", 2)
    for index, block in enumerate(blocks):
        block.write({"x": np.full(10, index)})
    (tmp_path / "step/1/x/c.0").replace(tmp_path / "step/0/x/c.0")
    assert "another array" in blocks[0].damage().problem


def test_handles_stay_small_however_many_blocks_there_are(tmp_path):
    blocks = StoredBlocks(open_storage(tmp_path), "step", 50_000)
    assert len(list(blocks)) == 50_000
    assert len(pickle.dumps(blocks)) < 500
    assert pickle.loads(pickle.dumps(blocks))[-1] == blocks[49_999]


def test_removing_a_step_follows_no_link(tmp_path):
    storage, (_, files) = open_storage(tmp_path / "run"), small_block(tmp_path / "elsewhere")
    small_block(tmp_path / "run/step")
    for link in ("run/link", "run/step/link"):
        (tmp_path / link).symlink_to(tmp_path / "elsewhere")
    for name in ("link", "step", "absent"):
        storage.remove_on_threads(name, 2)
    assert storage.children() == []
    assert all(file.exists() for file in files)
