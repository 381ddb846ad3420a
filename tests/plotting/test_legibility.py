import io
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

import cellsne
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.figure import render_panels
from cellsne.plotting.panels import Style, make_panels
from cellsne.quality.labels import read_column
from cellsne.results.labels import write_labels
from tests.support.reports import points, typed_counts

RNG = np.random.default_rng


def drawn(positions, names):
    adata = points(np.zeros((len(names), 1)), kind=list(names))
    adata.obsm["X_tsne"] = positions
    figure = Figure((6, 6))
    FigureCanvasAgg(figure)
    return cellsne.pl.tsne(adata, "kind", ax=figure.add_axes((0, 0, 1, 1)))


def render(positions, values, **options):
    panels = make_panels([("", read_column(pd.Series(values)))], Style())
    return render_panels(positions, panels, Style(labels=False, legend=False), **options)


def legend_colors(data, key):
    key = cellsne.pl.tsne(data, key, ax=Figure().subplots()).get_legend()
    pairs = zip(key.get_texts(), key.legend_handles, strict=True)
    return {text.get_text().split("  ")[0]: to_hex(dot.get_color()) for text, dot in pairs}


def test_a_crowded_island_is_darker_where_it_is_denser_but_a_colour_scale_is_not_shaded():
    positions = RNG(0).random((600_000, 2))
    positions[:200_000, 0] /= 3

    def thirds(values):
        image = np.array(Image.open(io.BytesIO(render(positions, values, dpi=50))).convert("L"))
        return image[100:250, 50:100].mean(), image[100:250, 200:280].mean()

    dense, sparse = thirds(np.full(len(positions), "T cell"))
    assert dense < sparse - 15
    dense, sparse = thirds(np.full(len(positions), 0.5))
    assert dense == pytest.approx(sparse, abs=3)


@pytest.mark.parametrize("seed", range(3))
def test_no_label_covers_much_of_any_group(seed):
    rng = RNG(seed)
    kind = rng.choice(16, 4000, p=rng.dirichlet(np.ones(16)) * 0.9 + 0.1 / 16)
    centers = np.c_[kind % 4, kind // 4] + rng.uniform(-0.2, 0.2, (16, 2))[kind]
    positions = (
        centers + rng.normal(size=(4000, 2)) * 0.004 * np.sqrt(np.bincount(kind))[kind, None]
    )
    ax = drawn(positions, [f"a rather long name {each}" for each in kind])
    ax.figure.canvas.draw()
    assert len(ax.texts) == 16
    x, y = ax.transData.transform(positions).T
    for box in (label.get_window_extent() for label in ax.texts):
        covered = (box.x0 < x) & (x < box.x1) & (box.y0 < y) & (y < box.y1)
        assert (np.bincount(kind, covered) / np.bincount(kind)).max() < 0.3


@pytest.mark.parametrize("share", [0.5, 0.85])
def test_mixed_groups_and_lone_cells_are_left_to_the_legend(share):
    rng = RNG(0)
    names = [*rng.choice(["a", "b"], 3000, p=[share, 1 - share]), *["apart"] * 100, "lone"]
    positions = rng.normal(size=(3101, 2))
    positions[3000:] += 9
    positions[-1] = 9, -5
    ax = drawn(positions, names)
    assert [label.get_text() for label in ax.texts] == ["apart"]
    assert len(ax.get_legend().get_texts()) == 4


def test_a_partly_mixed_group_is_named_where_it_is_alone():
    positions = RNG(0).normal(size=(3000, 2))
    positions[2400:] += 12
    (label,) = drawn(positions, ["a", "b"] * 1200 + ["b"] * 600).texts
    assert label.get_text() == "b"
    assert np.linalg.norm(np.array(label.get_position()) - 12) < 3


def test_text_that_another_font_has_is_drawn_and_any_other_is_warned_of():
    positions = RNG(0).normal(size=(40, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # Matplotlib's usual font lacks this script L and its STIX fonts have it.
        drawn(positions, ["\U0001d4db cells"] * 40).figure.canvas.draw()
    # No font has a code point that Unicode has only just given to a historic script.
    with pytest.warns(cellsne.CellsneWarning, match="no installed font has"):
        drawn(positions, ["\U00012f90"] * 40)


@pytest.fixture(scope="module")
def counts():
    counts = typed_counts()
    counts.obs["cell_type"] = counts.obs["cell_type"].astype("category")
    return counts


def test_a_group_keeps_its_colour_in_subsets_of_the_run_and_of_its_result(counts, tmp_path):
    run = cellsne.run(counts, tmp_path / "all")
    whole, result = legend_colors(run, "cell_type"), run.to_anndata()
    rest = {name: color for name, color in whole.items() if name != "type 0"}
    assert legend_colors(result, "cell_type") == whole
    assert legend_colors(result[result.obs["cell_type"] != "type 0"], "cell_type") == rest
    part = cellsne.run(counts, tmp_path / "part", subset="cell_type=type 1,type 2,type 3")
    assert legend_colors(part, "cell_type") == rest


def test_a_subset_of_any_anndata_keeps_the_colours_of_its_first_figure(counts):
    adata = counts.copy()
    adata.obsm["X_tsne"] = RNG(0).normal(size=(adata.n_obs, 2))
    whole = legend_colors(adata, "cell_type")
    part = legend_colors(adata[adata.obs["cell_type"] != "type 0"], "cell_type")
    assert len(part) == 3 and part.items() < whole.items()


def test_a_named_cluster_keeps_its_colour_as_names_are_added(counts, tmp_path):
    run = cellsne.run(counts, tmp_path)
    cluster = run.to_anndata().obs["cellsne_cluster"]
    cells = {number: cluster.index[cluster == number] for number in "123"}
    names = dict.fromkeys(cells["3"], "T") | dict.fromkeys(cells["1"][:9], "rare")
    write_labels(run, names)
    first = legend_colors(cellsne.open(tmp_path), "cellsne_label")
    assert first["T"] == Colorings(run).colors("cellsne_cluster")["3"]
    write_labels(run, names | dict.fromkeys(cells["2"], "B") | dict.fromkeys(cells["1"][9:], "A"))
    for data in (cellsne.open(tmp_path), cellsne.open(tmp_path).to_anndata()):
        later = legend_colors(data, "cellsne_label")
        assert all(later[name] == first[name] for name in ("T", "rare"))
        assert len({later[name] for name in ("A", "B", "T", "rare")}) == 4


def test_a_cluster_without_markers_is_called_by_its_number_alone(counts, tmp_path, monkeypatch):
    run = cellsne.run(counts, tmp_path)
    monkeypatch.setattr(Colorings, "markers", lambda self: [[0, 1], [], [2], [3]])
    assert Colorings(run)["cellsne_cluster"].names[:3] == ["1: G0 G1", "2", "3: G2"]
