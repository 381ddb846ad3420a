import doctest
import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image

import cellsne
from cellsne.cli.main import main
from cellsne.plotting.colorings import Colorings
from cellsne.plotting.figure import render_panels
from cellsne.plotting.palette import group_colors
from cellsne.plotting.panels import Style, make_panels
from cellsne.plotting.picture import over_map
from cellsne.quality.labels import read_column
from tests.support.reports import page_data, points, typed_counts

ODD_LABELS = ["$\\notacommand$", "_hidden", "<b>&amp;", "細胞"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    counts = typed_counts()
    counts.obs["odd"] = np.resize(ODD_LABELS, counts.n_obs)
    folder = tmp_path_factory.mktemp("figures")
    counts.write_h5ad(folder / "counts.h5ad")
    return cellsne.run(folder / "counts.h5ad", folder / "run", n_genes=100, color="cell_type")


def new_axes():
    return Figure().subplots()


def render_map(positions, groups, **options):
    return render_panels(positions, make_panels([("", groups)], Style()), Style(), **options)


def colors_of(ax, positions):
    """The colour that each cell was drawn in."""
    (dots,) = ax.collections
    drawn = np.linalg.norm(dots.get_offsets()[:, None] - positions, axis=2).argmin(axis=0)
    return np.asarray(dots.get_facecolors())[drawn]


def texts(svg):
    return ["".join(node.itertext()) for node in ElementTree.fromstring(svg).findall(".//{*}text")]


def pixels_of(png, color):
    image = np.array(Image.open(io.BytesIO(png)).convert("RGB"))
    return np.argwhere((image == list(bytes.fromhex(color[1:]))).all(axis=2))


def test_map_png_shows_every_cell_type(run):
    png = run.storage.read("map.png")
    assert all(len(pixels_of(png, color)) > 2000 for color in group_colors(4))


def test_cells_without_labels_get_clusters_named_by_their_markers(tmp_path):
    counts = typed_counts()
    del counts.obs["cell_type"]
    ax = cellsne.pl.tsne(cellsne.run(counts, tmp_path), ax=new_axes())
    marked = [{int(gene[1:]) // 10 for gene in text.get_text().split()[1:]} for text in ax.texts]
    assert sorted(map(sorted, marked)) == [[0], [1], [2], [3]]


def test_axes_are_equal_the_order_is_shuffled_and_labels_sit_on_their_groups(run):
    given, adata = new_axes(), run.to_anndata()
    ax = cellsne.pl.tsne(adata, "cell_type", ax=given, palette=["red", "blue", "cyan", "black"])

    positions, (dots,) = adata.obsm["X_tsne"], ax.collections
    drawn = np.linalg.norm(dots.get_offsets()[:, None] - positions, axis=2).argmin(axis=1)
    assert ax is given
    assert ax.get_aspect() == 1
    assert sorted(drawn) == list(range(400))
    assert abs(np.corrcoef(drawn, np.arange(400))[0, 1]) < 0.2
    assert {to_hex(color) for color in dots.get_facecolors()[drawn % 4 == 1]} == {"#0000ff"}
    assert len(ax.texts) == 4
    for label in ax.texts:
        nearest = np.linalg.norm(positions - label.get_position(), axis=1).argmin()
        assert adata.obs["cell_type"].iloc[nearest] == label.get_text()


def test_any_gene_has_its_log_normalised_values(run):
    counts = typed_counts().X.toarray()
    expected = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    chosen = Colorings(run).chosen_genes
    for gene in (chosen[3], np.setdiff1d(np.arange(300), chosen)[3]):
        np.testing.assert_allclose(Colorings(run)[f"G{gene}"], expected[:, gene], rtol=1e-5)


def test_a_gene_of_an_anndata_colours_as_it_does_in_the_run(run):
    own, theirs = (cellsne.pl.tsne(data, "G5", ax=new_axes()) for data in (run, run.to_anndata()))
    colors = [ax.collections[0].get_facecolors() for ax in (own, theirs)]
    np.testing.assert_allclose(*colors, atol=0.02)
    assert len(np.unique(colors[0], axis=0)) > 20


@pytest.mark.parametrize(
    ("kind", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")]
)
def test_plot_writes_each_format_with_the_same_bytes_twice(run, tmp_path, kind, start):
    files = [tmp_path / f"{name}.{kind}" for name in "ab"]
    for file in files:
        assert main(["plot", run.path, "--color", "odd", "--dpi", "60", "--out", str(file)]) == 0
    assert files[0].read_bytes().startswith(start)
    assert files[0].read_bytes() == files[1].read_bytes()
    if kind == "svg":
        shown = texts(files[0].read_bytes())
        assert all(label in shown and f"{label}  (100)" in shown for label in ODD_LABELS)


def test_plot_names_its_file_after_the_key(run):
    assert main(["plot", run.path, "--color", "tsne_reliability", "--dpi", "60"]) == 0
    assert run.storage.read("map-tsne_reliability.png").startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--color", "celltype"], "Did you mean cell_type?"),
        (["--color", "G12x"], "Did you mean G12 or"),
        (["--out", "map.gif"], ".png, .svg or .pdf"),
        (["--dpi", "100000"], "30 to 1200"),
        (["--color", "FOXP3"], "The columns are: cell_type"),
        (["--color", "G1", "--vmax", "p101"], "percentile such as p99"),
        (["--groups", "typ 1"], "Did you mean type 1?"),
        (["--palette", "tab2O"], "neither a colour nor a palette"),
        (["--split-by", "total_counts"], "column of up to 64 groups"),
    ],
)
def test_a_mistaken_plot_is_explained(run, capsys, flags, said):
    assert main(["plot", run.path, *flags]) == 2
    assert said in capsys.readouterr().err


def test_an_anndata_without_a_map_is_explained():
    with pytest.raises(cellsne.InputError, match=r"tl\.tsne"):
        cellsne.pl.tsne(typed_counts(10))


@pytest.mark.parametrize("dims", [1, 3])
def test_maps_of_one_and_three_dimensions_are_drawn_without_their_unplaced_cells(dims):
    adata = points(np.zeros((50, 1)))
    adata.obsm["X_tsne"] = np.random.default_rng(0).normal(size=(50, dims))
    adata.obsm["X_tsne"][:5] = np.nan
    assert cellsne.pl.tsne(adata, ax=new_axes()).collections[0].get_offsets().shape == (45, 2)


@pytest.mark.parametrize("cells", [8000, 60_000])
def test_large_maps_are_rasterised_the_right_way_up_with_text_kept_as_text(cells):
    upper = np.arange(cells) % 2
    positions = np.random.default_rng(0).random((cells, 2)) + 2 * upper[:, None]
    groups = read_column(pd.Series(np.where(upper, "upper right", "lower left")))

    svg = render_map(positions, groups, format="svg", dpi=100)
    png = render_map(positions, groups, dpi=200)

    assert svg.count(b"<image") == 1
    assert len(svg) < 300_000
    assert "upper right" in texts(svg)
    lower, higher = (np.median(pixels_of(png, color), axis=0) for color in group_colors(2))
    (rows, columns) = lower - higher
    assert rows > 500
    assert -columns == pytest.approx(rows, rel=0.03)


def test_a_hundred_groups_are_numbered_on_the_map_and_all_named_in_the_legend():
    group = np.arange(3000) % 100
    positions = np.c_[group % 10, group // 10] + np.random.default_rng(0).normal(0, 0.1, (3000, 2))
    groups = read_column(pd.Series([f"neuron {number + 1}" for number in group]))
    shown = set(texts(render_map(positions, groups, format="svg")))
    assert all({f"{n}", f"{n}  neuron {n}"} <= shown for n in range(1, 101))


@pytest.mark.parametrize(
    "options",
    [
        {"color": "G5", "vmin": "p10", "vmax": "p90", "cmap": "magma"},
        {"color": "G5", "vmin": 1, "vmax": lambda x: float(np.median(x)), "color_map": "Reds"},
        {"color": "cell_type"},
        {"color": "cell_type", "groups": ["type 1", "type 3"], "na_color": "pink"},
        {"color": "cell_type", "palette": ["red", "blue", "green", "black"]},
    ],
)
def test_cells_get_the_colours_that_scanpy_gives_them(run, options):
    sc = pytest.importorskip("scanpy")

    adata = run.to_anndata()
    adata.obs["cell_type"] = adata.obs["cell_type"].astype("category")
    adata.uns["cell_type_colors"] = ["#112233", "#445566", "#778899", "#aabbcc"]
    ours = cellsne.pl.tsne(adata, ax=new_axes(), **options)
    theirs = sc.pl.tsne(adata, ax=new_axes(), show=False, legend_loc="none", **options)
    theirs.collections[0].update_scalarmappable()
    colors = [colors_of(ax, adata.obsm["X_tsne"]) for ax in (ours, theirs)]
    np.testing.assert_allclose(*colors, atol=0.015)


@pytest.mark.parametrize("kind", ["memory", "h5ad", "zarr"])
def test_a_run_keeps_the_colours_of_its_input(tmp_path, kind):
    counts, colors = typed_counts(120), ["#112233", "#445566", "#778899", "#aabbcc"]
    types = [f"type {kind}" for kind in (3, 9, 2, 1, 0)]
    counts.obs["cell_type"] = pd.Categorical(counts.obs["cell_type"], types)
    counts.uns["cell_type_colors"] = [colors[3], "red", *colors[2::-1]]
    if kind != "memory":
        getattr(counts, f"write_{kind}")(counts := tmp_path / f"counts.{kind}")
    run = cellsne.run(counts, tmp_path / "run", color="cell_type", n_iter=50)

    drawn = colors_of(cellsne.pl.tsne(run, ax=new_axes()), run["embed"].positions)
    assert list(map(to_hex, drawn)) == colors * 30
    assert all(len(pixels_of(run.storage.read("map.png"), color)) > 500 for color in colors)
    columns = page_data(tmp_path / "run/report.html")["columns"]
    groups = next(column["groups"] for column in columns if column["key"] == "cell_type")
    assert [group["color"] for group in groups] == colors[::-1]


def test_a_cluster_is_given_its_colour_by_its_number(run):
    ax = cellsne.pl.tsne(run, "cellsne_cluster", palette={2: "red"}, ax=new_axes())
    is_red = [to_hex(color) == "#ff0000" for color in colors_of(ax, run["embed"].positions)]
    assert is_red == (run.to_anndata().obs["cellsne_cluster"] == "2").tolist()


def test_a_few_new_cells_can_be_seen_over_a_large_map():
    rng = np.random.default_rng(0)
    reference, placed = rng.random((200_000, 2)), rng.random((20, 2))
    png = render_panels(*over_map(reference, placed, make_panels([("", None)], Style())), Style())
    assert len(pixels_of(png, group_colors(1)[0])) > 20 * 50


def test_a_split_shares_axes_and_colours_with_the_whole(run):
    adata = run.to_anndata()
    positions = adata.obsm["X_tsne"]
    whole = colors_of(cellsne.pl.tsne(run, "G5", ax=new_axes()), positions)
    axes = cellsne.pl.tsne(run, ["G5", "odd"], split_by="cell_type")
    assert len(axes) == 8
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1
    for kind, ax in enumerate(axes[:4]):
        own, colors = np.arange(400) % 4 == kind, colors_of(ax, positions)
        np.testing.assert_array_equal(colors[own], whole[own])
        assert len(np.unique(colors[~own], axis=0)) == 1


def test_plot_draws_a_panel_for_each_key_and_group(run, tmp_path):
    flags = ["--color", "G1,G299", "--split-by", "cell_type", "--vmax", "p99", "--dpi", "40"]
    assert main(["plot", run.path, *flags, "--out", str(tmp_path / "a.svg")]) == 0
    titles = {f"{gene} · type {kind} (100)" for gene in ("G1", "G299") for kind in range(4)}
    assert titles <= set(texts((tmp_path / "a.svg").read_bytes()))


@pytest.mark.parametrize("scale", [1e-3, 1, 6000])
def test_names_of_small_far_groups_lie_right_beside_them_at_any_scale(scale):
    rng, kind = np.random.default_rng(0), np.arange(1200) % 12
    adata = points(np.zeros((1200, 1)), kind=[f"cell type {each}" for each in kind])
    centers = np.c_[kind % 4, kind // 4]
    adata.obsm["X_tsne"] = scale * (centers + rng.normal(0, 0.02, (1200, 2)))
    ax = cellsne.pl.tsne(adata, "kind", ax=new_axes())
    assert len(ax.texts) == 12
    for label in ax.texts:
        center = centers[int(label.get_text().split()[-1])]
        assert 0.05 < np.linalg.norm(np.array(label.get_position()) / scale - center) < 0.25


def test_the_example_in_the_docstring_runs():
    assert doctest.testmod(cellsne.pl).failed == 0
