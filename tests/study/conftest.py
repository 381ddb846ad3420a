import shutil

import anndata
import pytest

import cellsne
from tests.support.studies import SETTINGS, study


@pytest.fixture(scope="session")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    with anndata.settings.override(allow_write_nullable_strings=True):
        study().write_h5ad(folder / "counts.h5ad")
    cellsne.run(folder / "counts.h5ad", folder / "run", **SETTINGS)
    return folder


@pytest.fixture
def run(made, tmp_path):
    """The folder of a finished run of the study, to change at will."""
    return shutil.copytree(made / "run", tmp_path / "run")
