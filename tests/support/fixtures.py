import shutil
from types import SimpleNamespace

import anndata
import pytest

import cellsne
from cellsne.cli.main import main
from cellsne.simulate import write_atlas
from tests.support.runs import CELLS, GENES, SETTINGS, bits

_made = {}


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """An undisturbed run on one thread, made once for all the folders of tests that use it."""
    if not _made:
        folder = tmp_path_factory.mktemp("reference")
        (folder / "input").mkdir()
        counts = write_atlas(folder / "input/csr.h5ad", CELLS, GENES, classes=4, types=8, depth=400)
        adata = anndata.read_h5ad(counts)
        adata.X = adata.X.tocsc()
        with anndata.settings.override(allow_write_nullable_strings=True):
            adata.write_h5ad(folder / "input/csc.h5ad")
        cellsne.run(counts, folder / "run", threads=1, **SETTINGS)
        _made.update(
            counts=counts,
            csc=folder / "input/csc.h5ad",
            run=folder / "run",
            bits=bits(folder / "run"),
        )
    return SimpleNamespace(**_made)


@pytest.fixture
def finished(reference, tmp_path):
    """A copy of the reference run, to change at will."""
    return shutil.copytree(reference.run, tmp_path / "run")


@pytest.fixture
def cli(capsys):
    """The command line, in this process."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call
