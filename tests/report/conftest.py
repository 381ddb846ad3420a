import os
from contextlib import ExitStack

import numpy as np
import pytest

import cellsne
from cellsne.cli.main import main
from tests.report.browsers import BROWSERS
from tests.report.steps import MARKUP
from tests.support.reports import typed_counts


@pytest.fixture(scope="module")
def browsers():
    """Starts each at its first use."""
    with ExitStack() as stack:
        started = {}

        def new_page(name, **size):
            start, page = BROWSERS[name]
            if name not in started:
                started[name] = stack.enter_context(start())
            if started[name] is None:
                (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
            return page(started[name], **size)

        yield new_page


@pytest.fixture
def blank(request, browsers):
    """A page that must raise no error. It is in Chromium unless the test says otherwise."""
    page = browsers(getattr(request, "param", "chromium"))
    yield page
    problems = page.problems()
    page.close()
    assert problems == []


@pytest.fixture(scope="session")
def typed_run(tmp_path_factory):
    """400 cells of four types, with markup wherever a user's text can be."""
    counts = typed_counts()
    counts.obs[MARKUP[1].replace("/", "")] = np.resize(MARKUP, counts.n_obs)
    counts.obs["hundred"] = [f"kind {cell % 100}" for cell in range(counts.n_obs)]
    counts.obs["fifth"] = [f"part {cell % 5}" for cell in range(counts.n_obs)]
    counts.obs["most"] = np.where(np.arange(counts.n_obs) % 5 < 3, "most", "rest")
    counts.obs["partial"] = np.where(np.arange(counts.n_obs) % 2, np.nan, 1.5)
    named = {0: "MS4A1", 100: "CD3E", 101: "CD3D"} | {110 + n: f"CD3{n}A" for n in range(15)}
    counts.var_names = [named.get(n, f"<i>G{n}<i>") for n in range(counts.n_vars)]
    # One type alone has MS4A1.
    counts.X = counts.X.toarray()
    counts.X[counts.obs.cell_type != "type 0", 0] = 0
    folder = tmp_path_factory.mktemp("typed")
    counts.write_h5ad(folder / "counts.h5ad")
    cellsne.run(folder / "counts.h5ad", folder / "<u>run", color="cell_type")
    assert main(["sweep", str(folder / "<u>run"), "--perplexities", "10", "--starts", "2"]) == 0
    return folder / "<u>run"


@pytest.fixture
def page(blank, typed_run):
    return blank.open(typed_run / "report.html")
