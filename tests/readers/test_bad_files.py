import gzip
import io
import os
import subprocess
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pytest

from cellsne import InputError
from cellsne.core.blocks import InMemory
from cellsne.readers.opening import preflight
from cellsne.settings.inputs import InputSettings
from cellsne.stages.ingest import ingest
from tests.readers import writers
from tests.readers.writers import WRITERS, counts, read, whole

ON_DISK = [format for format in WRITERS if not format.startswith("memory")]
# In these, every byte of the matrix and of its names is covered by a checksum.
CHECKSUMMED = [
    "h5ad.gz",
    "zarr zipped",
    "mtx.gz",
    "mtx in tar.gz",
    "mtx in zip",
    "tsv.gz, genes in rows",
]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><html>404</html>", "HTML"),
        (b"\x0b\x0e\x0a\x0c\0\0\0\0", r"R object \(.qs\)(?s:.*)saveRDS"),
        (gzip.compress(b"@read1\nACGTN\n+\nFFFFF\n", mtime=0), r"FASTQ(?s:.*)Cell Ranger"),
        (gzip.compress(b"BAM\1\0\0\0\0", mtime=0), r"BAM(?s:.*)Cell Ranger"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (bytes(range(256)), "no format that cellsne reads"),
        (b"Dear colleague,\nhere are the data.\n", "not a table of counts"),
    ],
)
def test_a_file_of_another_kind_is_named_for_what_it_is(content, message, tmp_path):
    (tmp_path / "counts.h5ad").write_bytes(content)
    for given in (tmp_path / "counts.h5ad", tmp_path)[: 1 if b"Dear" in content else 2]:
        with pytest.raises(InputError, match=message):
            read(given)


def test_other_mistakes_are_named(tmp_path):
    with pytest.raises(InputError, match="holds no count matrix"):
        read(tmp_path)
    with h5py.File(tmp_path / "info.h5", "w") as file:
        file["umi"] = file["barcode_idx"] = [1]
    path = writers.h5ad(counts(), tmp_path)
    os.truncate(path, path.stat().st_size // 2)
    os.mkfifo(tmp_path / "pipe")
    writers.mtx(counts(), tmp_path / "m").joinpath("features.tsv").unlink()
    for name, message in {
        "info.h5": "molecule_info.h5",
        "a.h5ad": "is truncated",
        "gone.h5ad": "does not exist",
        "pipe": "not a regular file",
        "m": "no features.tsv or genes.tsv beside it",
        "m/barcodes.tsv": "Give the .mtx file",
    }.items():
        with pytest.raises(InputError, match=message):
            preflight([tmp_path / name], InputSettings())


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 3 2\n1 1 5\n2 4 1\n", "line 4: found '2 4 1', but expected a row from 1 to 2"),
        ("2 3 2\n0 1 5\n2 3 1\n", "line 3: found '0 1 5'"),
        ("2 3 2\n1 1 5\n\n2 3 x\n", "line 5: found '2 3 x'"),
        ("2 3 2\n1 1\n2 3 1\n", "line 3: found '1 1'"),
        ("2 3 2\n1 1 5\n", "is truncated: it has 1 of the 2"),
        ("2 3 1\n1 1 5\n2 3 1\n", "has more than the 1 entries"),
        ("2 4 1\n1 1 5\n", "lists 3 cells"),
        ("% only a comment\n", "expected the numbers of rows"),
    ],
)
def test_a_faulty_matrix_market_file_is_refused_with_its_line(body, message, tmp_path):
    folder = writers.mtx(counts(3, 2), tmp_path)
    (folder / "matrix.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n{body}")
    with pytest.raises(InputError, match=message):
        read(folder)


def test_a_missing_zarr_chunk_is_not_read_as_zeros(tmp_path):
    path = writers.zarr(counts(), tmp_path)
    next(chunk for chunk in (path / "X/data").rglob("0") if chunk.is_file()).unlink()
    with pytest.raises(InputError, match="parts of X/data are missing"):
        read(path)


@pytest.mark.parametrize("format", ON_DISK)
def test_cut_or_damaged_copies_give_an_error_or_the_right_values(format, tmp_path):
    adata, rng = counts(40, 25), np.random.default_rng(list(format.encode()))
    path = WRITERS[format](adata, tmp_path)
    files = sorted(file for file in path.rglob("*") if file.is_file()) or [path]
    refused = 0
    for trial in range(24):
        file = files[rng.integers(len(files))]
        sound = file.read_bytes()
        at, is_cut = rng.integers(len(sound)), trial % 2 == 0
        flipped = bytes([sound[at] ^ 1 << rng.integers(8)])
        file.write_bytes(sound[:at] if is_cut else sound[:at] + flipped + sound[at + 1 :])
        try:
            matrix = whole(read(path))
        except InputError:
            refused += 1
        else:
            # A plain table cut between two numbers is just a shorter table, and a flipped bit
            # that no checksum covers is just another value.
            if format in CHECKSUMMED or (is_cut and file.suffix not in (".txt", ".mtx")):
                np.testing.assert_array_equal(matrix, adata.X.toarray())
        file.write_bytes(sound)
    assert refused


@pytest.mark.parametrize(
    "name", ["../../../escaped.csv", "{tmp}/escaped.csv", "..\\..\\escaped.csv"]
)
@pytest.mark.parametrize("kind", ["tar", "zip"])
def test_archive_members_never_land_outside_the_scratch_folder(kind, name, tmp_path):
    name, path = name.format(tmp=tmp_path), tmp_path / "a"
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "x")
    else:
        with tarfile.open(path, "w") as archive:
            archive.addfile(tarfile.TarInfo(name), io.BytesIO())
    with pytest.raises(InputError, match="leads out of the archive"):
        ingest(InMemory(), [path], InputSettings(), tmp_path / "scratch")
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["a", "scratch"]


def test_links_in_an_archive_are_not_followed(tmp_path):
    (tmp_path / "outside").mkdir()
    link = tarfile.TarInfo("m")
    link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "outside")
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(link)
        archive.add(writers.table(counts(), tmp_path), "m/a.csv")
    assert read(tmp_path / "a.tar").shape == (30, 20)
    assert not list((tmp_path / "outside").iterdir())


def _past_the_limits(folder):
    """Small files that stand for far more than the memory cap."""
    noise = np.random.default_rng(0).integers(48, 58, 2**14, np.uint8).tobytes()
    (folder / "line.csv.gz").write_bytes(gzip.compress(noise + b"1," * 2**20) * 1500)
    yield "line.csv.gz", "line longer than the limit"
    signature = gzip.compress(b"\x89HDF\r\n\x1a\n")
    (folder / "bomb.h5ad.gz").write_bytes(signature + gzip.compress(bytes(2**24)) * 600)
    yield "bomb.h5ad.gz", "expands to more than 500 times"
    member = tarfile.TarInfo("matrix.mtx")
    member.size = 2**33 - 1
    (folder / "bomb.tar.gz").write_bytes(gzip.compress(member.tobuf() + bytes(2**20)))
    yield "bomb.tar.gz", "expands to more than 500 times"
    for name, size, message in [
        ("huge", "20 99999999999 1", "the limits are"),
        ("large", "20 400000000 1", "lists 30 cells"),
        ("full", "20 30 99999999999999", "is truncated"),
    ]:
        path = writers.mtx(counts(), folder / name) / "matrix.mtx"
        path.write_text(f"%%MatrixMarket matrix coordinate real general\n{size}\n1 1 1\n")
        yield name, message
    for name, cells, message in [
        ("huge", 10**11, "the limits are"),
        ("large", 4 * 10**8, "missing"),
    ]:
        with h5py.File(writers.h5ad(counts(), folder).rename(folder / f"{name}.h5ad"), "a") as file:
            file["X"].attrs["shape"] = (cells, 20)
            del file["X/indptr"]
            file.create_dataset("X/indptr", (cells + 1,), "i8", chunks=(2**16,))
        yield f"{name}.h5ad", message
    with h5py.File(folder / "large.loom", "w") as file:
        file.create_dataset("matrix", (100, 4 * 10**8), "f4", chunks=(64, 64))
    yield "large.loom", "more than a file of its size can hold"


CAPPED = """
import resource, sys, psutil
from cellsne.cli.main import main
assert main(["inspect", sys.argv[1]]) == 0
cap = psutil.Process().memory_info().vms + 600 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
sys.exit(sum(main(["inspect", path]) != 2 for path in sys.argv[2:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_inputs_past_the_limits_are_refused_under_a_memory_cap(tmp_path):
    cases = dict(_past_the_limits(tmp_path))
    command = [sys.executable, "-c", CAPPED, writers.mtx(counts(), tmp_path / "sound"), *cases]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for error, message in zip(done.stderr.split("error: ")[1:], cases.values(), strict=True):
        assert message in error
