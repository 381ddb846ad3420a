"""Local paths and URLs, with the path rules of Windows in place of this system's."""

from pathlib import PureWindowsPath

import pytest

from cellsne.core import locations
from cellsne.core.locations import Url, is_within, parse
from cellsne.readers.io.files import File
from cellsne.readers.samples.folders import sample_name
from cellsne.store.manifest import given_name

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    monkeypatch.setattr(locations, "Path", PureWindowsPath)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"C:\lab\a.h5ad", PureWindowsPath("C:/lab/a.h5ad")),
        ("C://lab/a.h5ad", PureWindowsPath("C:/lab/a.h5ad")),
        ("file:///C:/my%20lab/a.h5ad", PureWindowsPath("C:/my lab/a.h5ad")),
        ("file://server/share/a.h5ad", PureWindowsPath(r"\\server\share\a.h5ad")),
        ("s3://lab/run/", Url("s3://lab/run")),
    ],
)
def test_a_drive_is_no_scheme_and_a_file_url_is_a_path(text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize(
    ("out", "source", "expected"),
    [
        (r"C:\lab\outs\run", r"C:\lab\outs", True),
        (r"c:\LAB\outs/run", r"C:\lab\outs", True),
        (r"\\server\share\run", "//server/share", True),
        (r"C:\lab\outs2", r"C:\lab\outs", False),
        (r"D:\lab\outs\run", r"C:\lab\outs", False),
        ("s3://lab/outs/run", "s3://lab/outs", True),
        ("s3://lab/OUTS/run", "s3://lab/outs", False),
        ("s3://lab/outs2", "s3://lab/outs", False),
        ("s3://lab/outs", r"C:\lab", False),
    ],
)
def test_a_folder_inside_the_input_is_noticed(out, source, expected):
    assert is_within(parse(out), parse(source)) == expected


def test_files_are_joined_by_their_own_rules_and_named_with_slashes():
    for root, expected in {
        r"C:\lab\pbmc": r"C:\lab\pbmc\outs\matrix.mtx",
        "s3://lab/pbmc": "s3://lab/pbmc/outs/matrix.mtx",
    }.items():
        folder = File(root, ".")
        file = folder.child("outs").child("matrix.mtx")
        assert (file.location, file.path_in(folder)) == (expected, "outs/matrix.mtx")
        assert (file.parent.parent, sample_name(file)) == (folder, "pbmc")


def test_a_file_that_a_run_folder_keeps_for_a_setting_is_known():
    assert given_name(r"C:\run\given\init-ab.npy", "init") == "given/init-ab.npy"
    assert given_name(r"C:\run\init-ab.npy", "init") is None
