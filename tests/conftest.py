import os
from pathlib import Path

import pytest

from tests.data.fetch import FOLDER
from tests.support.fixtures import cli, finished, reference  # noqa: F401

# Started first, so that no worker is left alone with one of them at the end.
SLOW_FILES = [
    "execution/test_slurm.py",
    "neighbors/test_neighbors.py",
    "execution/test_hosts.py",
    "embedding/test_optimizer.py",
    "quality/test_diagnoses.py",
    "execution/test_machine.py",
    "execution/test_s3.py",
    "report/test_browser.py",
    "estimators/test_parametric.py",
    "estimators/test_placement.py",
    "embedding/test_quality.py",
    "docs/test_family_page.py",
    "engine/test_same_bits.py",
    "docs/test_pages.py",
]


def pytest_collection_modifyitems(items):
    rank = {Path(__file__).parent / name: place for place, name in enumerate(SLOW_FILES)}
    items.sort(key=lambda item: rank.get(item.path, len(rank)))


class Data(type(Path())):
    """A folder of the public data, which skips the test that asks it for what was not fetched."""

    def __truediv__(self, name):
        path = Path(self, name)
        if not (path.exists() or any(path.parent.glob(f"{path.name}.*"))):
            is_required = os.environ.get("CI") and not os.environ.get("PARTIAL_DATA")
            (pytest.fail if is_required else pytest.skip)(f"{path} is missing: see `make data`")
        # What reaches a reader is a plain path, in which it may look for what is not there.
        return Data(path) if FOLDER in (path, path.parent) else path


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data beside the checkout. Only CI insists on it."""
    return Data(FOLDER.parent) / FOLDER.name
