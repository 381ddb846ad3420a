"""report.html in real browsers."""

import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from anndata import read_h5ad
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import cellsne
from cellsne.cli.main import main
from cellsne.plotting.palette import MISSING, group_colors
from cellsne.preprocess.conditions import choose_cells
from cellsne.report import data as data_module
from cellsne.report import page as page_module
from cellsne.report import parts, sections
from cellsne.results.label_table import clusters_of, read_label_table
from cellsne.results.labels import write_labels
from tests.report.steps import (
    MARKUP,
    in_both_browsers,
    lasso,
    legend,
    loops,
    name_cluster,
    name_selection,
    pick,
    search,
    selected,
)
from tests.support.reports import typed_counts, write_report

YELLOW = "#fde725"


def test_every_map_and_chart_is_drawn_with_no_request(page):
    page.click("#formation summary")
    assert len(page.texts("canvas")) == 1 + 2 + 2 + 1
    for nth in range(6):
        assert all(len(page.pixels(color, "canvas", nth)) > 10 for color in group_colors(4))
    titles = {"KL divergence", "Gradient", "Bandwidth σ", "Genes in a cell", "PCA variance"}
    assert titles <= {*page.each("svg", "ariaLabel")}
    outlines = page.evaluate(
        "() => [...document.querySelectorAll('svg path')].map((path) => path.getAttribute('d'))"
    )
    assert all(outline and "NaN" not in outline for outline in outlines)
    assert "the map" in page.text("#costs")
    assert [url for url in page.requests if not url.startswith("data:")] == [page.address]


def test_samples_and_cell_types_come_first_and_the_optimiser_is_folded(page):
    order = page.each("#sections > section", "id")
    assert order[:2] == ["samples", "dots"]
    assert order[-2:] == ["formation", "costs"]
    assert not page.is_visible("#formation svg")
    assert all(page.texts(".tile .verdict"))
    paragraph, details = page.texts("#methods .paste p")
    assert "momentum" in details
    assert "momentum" not in paragraph
    page.click("#methods .copy")
    assert page.evaluate("() => getSelection().toString()").strip() == paragraph


@in_both_browsers
def test_each_control_changes_the_map(page):
    controls = {
        "zoom in": lambda: page.click("#zoom-in"),
        "drag": lambda: page.act(page.stroke([(400, 400), (430, 410)])),
        "wheel": lambda: page.act([("wheel", (400, 400), 200)]),
        "arrow key": lambda: page.press("ArrowLeft"),
        "zoom out": lambda: page.click("#zoom-out"),
        "reset": lambda: page.click("#reset"),
        "labels": lambda: page.click("#labels"),
        "dot size": lambda: page.choose("#size", "1"),
        "legend": lambda: page.click("#legend button"),
        "reliability": lambda: page.color_by("Reliability"),
        "stability": lambda: page.color_by("Stability"),
        "gaps": lambda: page.color_by("partial"),
        "gene": lambda: page.color_by(page.texts("optgroup[label=Genes] option")[-1]),
        "layout": lambda: page.choose("#layout", "PCA"),
    }
    images = {"start": (before := page.image())}
    for name, use in controls.items():
        use()
        page.until(lambda before=before: page.image() != before)
        images[name] = before = page.image()
    assert images["reset"] == images["start"]


def test_the_legend_isolates_groups_on_every_map(page):
    def shown(canvas):
        return [len(page.pixels(color, canvas)) > 0 for color in group_colors(4)]

    page.click("#labels")
    page.click("#legend button", 1)
    assert shown("#map") == shown("#sweep canvas") == [False, True, False, False]
    page.click("#legend button", 2, shift=True)
    assert shown("#map") == [False, True, True, False]
    page.click("#legend button", 0)
    page.click("#legend button", 0)
    assert all(shown("#map"))
    page.color_by("hundred")
    page.type("#search", "KIND 42")
    assert page.texts("#legend button:not([hidden]) .name") == ["kind 42"]


def test_the_film_can_be_stepped_and_played(page):
    page.click("#formation summary")
    last, ending = page.image("#frame"), page.text("#step-name")
    page.choose("#step", int(page.each("#step", "max")[0]) - 3)
    assert page.image("#frame") != last
    page.click("#play")
    page.shows("#step-name", ending)
    assert page.image("#frame") == last


def test_markup_in_labels_genes_and_names_stays_text(page):
    assert sorted(legend(page, MARKUP[1])) == sorted(MARKUP)
    assert "<i>G" in " ".join(legend(page, "Clusters"))
    assert page.texts("img, i, u, b") == []
    assert page.evaluate("() => document.title") == "<u>run · cellsne report"


def test_a_phone_needs_no_sideways_scrolling(browsers, typed_run):
    page = browsers("chromium", width=360).open(typed_run / "report.html")
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 360
    assert page.each("#map", "clientWidth")[0] > 320
    page.close()


def test_a_map_in_three_dimensions_rotates_and_is_lassoed_as_seen(blank, tmp_path):
    cellsne.run(typed_counts(), tmp_path, dims=3)
    page = blank.open(tmp_path / "report.html")

    def places():
        return np.array([page.pixels(color).mean(axis=0) for color in group_colors(4)])

    before = places()
    page.act(page.stroke([(400, 400), (470, 430)]))
    # A pan would move all groups alike.
    assert np.ptp(places() - before, axis=0).max() > 30
    page.click("#labels")
    lasso(page, loops(page)[1])
    assert (count := selected(page)) >= 100
    page.until(lambda: "select=" in page.address)
    assert selected(page.reload()) == count


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
def test_the_page_tells_what_was_odd_and_finds_a_gene_by_its_id(blank, tmp_path):
    counts, table = typed_counts(100), tmp_path / "donors.csv"
    counts.X = counts.X[np.arange(100) % 50]
    counts.var["gene_symbols"] = ["G1", *counts.var_names[1:]]
    counts.var_names = [f"ENSG{gene:011}.4" for gene in range(counts.n_vars)]
    table.write_text("cell,donor\n" + "".join(f"c{cell},d{cell % 2}\n" for cell in range(80)))
    run = cellsne.run(counts, tmp_path / "run", obs=table, n_iter=0)
    page = blank.open(tmp_path / "run" / "report.html")
    assert page.rows("#composition")[0][1:] == ["d0", "d1", "no label"]
    for typed, symbol, link in (
        ("ensg00000000251", "G251", "G251"),
        ("ENSG00000000252.17", "G252", "G252"),
        ("ENSG00000000001", "G1", "ENSG00000000001.4"),
    ):
        search(page, typed, symbol)
        assert f"#color={link}&" in page.address
    page.click("#facts a[href='#reading']")
    notes = page.texts("#reading li")
    assert run.kept.misreading_signs[0] in notes
    assert any(note.startswith("20 of 100 cells have no row in the metadata") for note in notes)


def test_a_declared_section_is_drawn(blank, typed_run, tmp_path, monkeypatch):
    table = parts.Table("Found", ["Gene", "Note"], [[parts.Gene(100), MARKUP[0]]])
    charts = [
        parts.histogram("Scores", "score", np.arange(50.0)),
        parts.Bars("Shares", [("a", np.float32(0.5), "50%")]),
    ]
    section = parts.Section("new", "New", [table, parts.Row(charts)], nav="Go", flag="1 finding")
    monkeypatch.setattr(data_module, "SECTIONS", (*sections.SECTIONS, lambda _: section))
    write_report(cellsne.open(typed_run), tmp_path / "page.html")
    page = blank.open(tmp_path / "page.html")
    assert page.rows("#new") == [["Gene", "Note"], ["CD3E", MARKUP[0]]]
    assert page.texts("#new h3") == ["Found", "Scores", "Shares"]
    assert page.texts("a[href='#new']") == ["1 finding", "Go"]
    page.click("#new button")
    page.shows("#key", "CD3E")


# Genes.


def test_a_mean_of_genes_is_shown_with_its_values_and_kept_in_the_link(page, typed_run):
    adata = read_h5ad(typed_run / "result.h5ad")
    search(page, "<I>g250<I> <i>G21<i>", "Mean of <i>G250<i>, <i>G21<i>")
    page.act([("move", page.pixels(YELLOW)[5])])
    page.shows("#tooltip", "Mean of")
    cell, line, *rest = page.texts("#tooltip p")
    expected = adata[cell, ["<i>G250<i>", "<i>G21<i>"]].to_df().to_numpy().mean()
    assert float(line.rpartition(" ")[2]) == pytest.approx(expected, abs=0.03)
    assert f"cell_type: type {int(cell[1:]) % 4}" in rest
    page.click("#zoom-in")
    page.until(lambda: "view=1.5" in page.address)
    before = page.pixels(YELLOW, slack=120)
    page.click("nav a")
    assert abs(page.reload().pixels(YELLOW, slack=120).mean(axis=0) - before.mean(axis=0)).max() < 1


@in_both_browsers
def test_cd3_suggests_cd3d_and_cd3e_and_escape_works_after_a_search(page):
    page.click("#legend button")
    page.type("#gene", "cd3")
    assert page.texts("#suggestions li")[:2] == ["CD3D", "CD3E"]
    page.press("Escape")
    assert (page.texts("#suggestions li"), selected(page)) == ([], 100)
    page.press("Enter")
    page.shows("#alert", "Try CD3D, CD3E")
    page.type("#gene", "cd3")
    page.click("#suggestions li", 1)
    page.shows("#key .title", "CD3E")
    page.type("#gene", "cd3")
    page.press("ArrowDown", "Enter")
    page.shows("#key .title", "CD3D")
    page.press("Escape")
    assert (selected(page), page.text("#alert")) == (0, "")


def test_markers_and_the_dot_plot_colour_the_map(page):
    page.click("#tab-markers")
    page.choose("#marker-group", title := page.texts("#marker-group option")[2])
    best = page.texts("#marker-table button")[:10]
    assert title.split()[1] in best
    page.click("#marker-table button", 3)
    page.shows("#key .title", best[3])
    page.click("#dot-plots g:last-of-type text")
    page.shows("#key .title", page.each("#dot-plots g", "ariaLabel")[-1])


@in_both_browsers
def test_a_selection_never_hides_a_gene_on_screen_or_in_a_saved_picture(page, tmp_path):
    page.click("#labels")
    (left, top), (right, bottom) = np.percentile(loops(page)[0], [0, 100], axis=0)

    def on_b_cells(color):
        x, y = page.pixels(color).T
        return ((left < x) & (x < right) & (top < y) & (y < bottom)).sum()

    page.click("#legend button", 1)
    search(page, "MS4A1", "MS4A1")
    with_selection = on_b_cells(YELLOW)
    page.click("#tab-names")
    assert page.is_visible("#key .ramp")
    assert page.texts("#key .entry") == ["not detected", "selected: 100 cells"]
    picture = ElementTree.parse(page.download("#save-svg", tmp_path / "map.svg"))
    fills = [dot.get("fill") for dot in picture.iterfind(".//{*}circle")]
    assert (len(fills), fills.count(MISSING)) == (400 + 100, 300)
    assert "selected: 100 cells" in {text.text for text in picture.iterfind(".//{*}text")}
    png = imread(page.download("#save-png", tmp_path / "map.png"))[..., :3]
    drawn = png[:, : 3 * page.each("#map", "clientWidth")[0]]
    assert (np.abs(drawn - to_rgb(YELLOW)).max(axis=2) < 0.08).sum() > 4 * with_selection
    page.press("Escape")
    assert on_b_cells(YELLOW) == with_selection > 0


def test_a_clipped_scale_says_so(page, typed_run):
    totals = read_h5ad(typed_run / "result.h5ad").obs.total_counts
    page.color_by("Counts in a cell")
    assert [end[0] for end in page.texts("#key .ends span")] == ["≤", "≥"]
    assert f"from {totals.min():,.0f} to {totals.max():,.0f}" in page.text("#legend-note")


# Selections.


@in_both_browsers
def test_a_lasso_gives_size_make_up_top_genes_and_barcodes(page, typed_run, tmp_path):
    lasso(page, loops(page)[2])
    page.shows("#selection-size", "100 of 400 cells")
    page.shows("#top-genes", "Score")
    assert ["type 2", "100%"] in page.rows("#make-up")
    rows = page.rows("#top-genes")[1:11]
    assert {row[0] for row in rows} == {f"<i>G{gene}<i>" for gene in range(20, 30)}
    # The highest score that 100 cells among 400 can have.
    assert float(rows[0][1]) == pytest.approx(np.sqrt(3 * 100 * 300 / 401), abs=0.06)
    obs = cellsne.open(typed_run).source.obs()
    chosen = choose_cells([str(page.download("#save-cells", tmp_path / "cells.csv"))], obs)
    np.testing.assert_array_equal(chosen, obs.cell_type == "type 2")
    page.click("#compare")
    pick(page, "cell_type", "type 3")
    page.shows("#top-genes", "against the other 100 cells")
    rows = page.rows("#top-genes")[1:11]
    assert {row[0] for row in rows} == {f"<i>G{gene}<i>" for gene in range(30, 40)}
    assert float(rows[0][1]) == pytest.approx(np.sqrt(3 * 100 * 100 / 201), abs=0.06)


@in_both_browsers
def test_shift_adds_a_stray_click_does_nothing_and_the_link_keeps_it_all(page):
    paths = loops(page)
    lasso(page, paths[0])
    *stroke, up = page.stroke(paths[1])
    page.act([("hold", "Shift"), *stroke, ("release", "Shift"), up])
    assert selected(page) == 200
    page.click("#tab-legend")
    page.click("#legend button", 2, shift=True)
    assert selected(page) == 300
    page.click_at(paths[3].mean(axis=0))
    page.act(page.stroke(paths[3].mean(axis=0) + np.array([(0, 0), (3, 1), (1, 3)])))
    page.act(page.stroke([(60, 170), (90, 170), (75, 190)]))
    assert selected(page) == 300
    before = page.image()
    assert (selected(page.reload()), page.image()) == (300, before)
    page.click("#legend button", 2, shift=True)
    assert selected(page) == 200


def test_a_lasso_is_drawn_by_keyboard(page):
    """A box round one type, with its corners on the keys' grid of ten pixels."""
    middle = page.evaluate(
        "() => ((b) => [b.x + b.width / 2, b.y + b.height / 2])(map.getBoundingClientRect())"
    )
    steps = (page.pixels(group_colors(4)[2]) - middle) / 10
    (left, top), (right, bottom) = np.floor(steps.min(0) - 0.5), np.ceil(steps.max(0) + 0.5)
    page.evaluate("() => document.getElementById('lasso').focus()")
    page.press("Enter")
    corners = [(0, 0), (left, top), (right, top), (right, bottom), (left, bottom)]
    for across, down in np.diff(corners, axis=0).astype(int).tolist():
        page.press(*["ArrowRight"] * across, *["ArrowLeft"] * -across)
        page.press(*["ArrowDown"] * down, *["ArrowUp"] * -down, " ")
    page.press("Enter")
    assert selected(page) == 100


@in_both_browsers
def test_zooming_in_never_shows_only_empty_space(page):
    def dots():
        return sum(len(page.pixels(color)) for color in group_colors(4))

    page.click("#labels")
    for _ in range(9):
        page.click("#zoom-in")
    assert dots() > 0
    page.click("#reset")
    page.act([("wheel", (70, 190), -300)] * 8)
    page.until(lambda: "view=" in page.address)
    assert dots() > 0


def test_a_split_map_has_panels_a_table_of_numbers_and_lassos_of_one_panel(page, tmp_path):
    page.choose("#split", "most")
    page.shows("#composition", "cell_type, by most")
    assert page.texts("#composition .share") == ["6025%", "4025%"] * 4
    page.color_by("most")
    page.shows("#composition", "Clusters, by most")
    assert page.texts("#composition .swatch") == []
    page.color_by("cell_type")
    assert len(page.texts("#composition .swatch")) == 4
    page.choose("#split", MARKUP[1])
    picture = ElementTree.parse(page.download("#save-svg", tmp_path / "map.svg"))
    assert {*MARKUP[2:], "type 3"} <= {text.text for text in picture.iterfind(".//{*}text")}
    width, height = page.each("#map", "clientWidth")[0], page.each("#map", "clientHeight")[0]
    dots = picture.findall(".//{*}circle")
    panels = {
        (dot.get("fill"), float(dot.get("cx")) > width / 2, float(dot.get("cy")) > height / 2 + 23)
        for dot in dots
    }
    assert len(dots) == 400
    assert len(panels) == len({panel[1:] for panel in panels}) == 4
    page.choose("#split", "most")
    page.color_by("most")
    (left, top), (right, bottom) = np.percentile(page.pixels(group_colors(2)[1]), [0, 100], axis=0)
    box = np.array([(left, top), (right, top), (right, bottom), (left, bottom)])
    lasso(page, box + 3 * np.sign(box - box.mean(axis=0)))
    assert selected(page) == 160


# Names.


@in_both_browsers
def test_naming_a_cluster_keeps_the_names_inside_it_and_can_be_undone(page):
    found = list(legend(page, "Clusters"))
    pick(page, "most", "most")
    name_selection(page, "Treg")
    # Three fifths of a cluster do not name it.
    assert list(legend(page, "Clusters")) == found
    name_cluster(page, 0, "T")
    assert legend(page) == {"T": 40, "Treg": 240, "no label": 120}
    page.press("Tab")
    assert page.each(".cluster:first-child input", "value") == ["T", "Treg"]
    page.type(".cluster:first-child input", "T", nth=1)
    assert next(iter(legend(page, "Clusters"))) == "1: T"
    page.click("#undo")
    assert legend(page) == {"T": 40, "Treg": 240, "no label": 120}
    page.click("#undo")
    page.click("#undo")
    assert legend(page) == {"no label": 400}
    page.click("#redo")
    assert legend(page) == {"Treg": 240, "no label": 160}


@in_both_browsers
def test_a_name_still_in_its_box_is_downloaded_and_survives_a_reload(page, typed_run, tmp_path):
    run, odd = cellsne.open(typed_run), '=1+1, "<b>T</b>"'
    index, clusters = run.source.obs().index, clusters_of(run).codes
    name_cluster(page, 0, odd)
    table = page.download("#save-names", tmp_path / "names.csv")
    assert read_label_table(run, table) == dict.fromkeys(index[clusters == 0], odd)
    assert "\"'=1+1" in table.read_text()
    name_cluster(page, 1, odd)
    assert legend(page.reload()) == {odd: 200, "no label": 200}
    pick(page, "hundred", "kind 7")
    page.click("#tab-selection")
    page.type("#selection-name", "seven")
    assert legend(page.reload())["seven"] == 4


def test_runs_in_folders_of_one_name_keep_their_own_names(blank, typed_run, tmp_path):
    files = [shutil.copytree(typed_run, tmp_path / e / "out") / "report.html" for e in "ab"]
    for file in files:
        write_report(cellsne.open(file.parent), file)
    name_cluster(blank.open(files[0]), 0, "A")
    assert legend(blank.open(files[1])) == {"no label": 400}
    name_cluster(blank, 1, "B")
    blank.click("#discard-names")
    assert legend(blank.reload()) == {"no label": 400}
    assert legend(blank.open(files[0])) == {"A": 100, "no label": 300}


def test_stored_corrections_win_and_later_names_stay(blank, typed_run, tmp_path):
    folder = shutil.copytree(typed_run, tmp_path / "run")
    write_report(cellsne.open(folder), folder / "report.html")
    page = blank.open(folder / "report.html")
    name_cluster(page, 0, "B cel")
    name_cluster(page, 1, "T")
    table = page.download("#save-names", tmp_path / "names.csv")
    name_cluster(page, 1, "CD4 T")
    name_cluster(page, 2, "NK")
    name_cluster(page, 3, "Mno")
    table.write_text(table.read_text().replace("B cel", "B cell") + "4,,Mono,,\n")
    assert main(["label", str(folder), str(table)]) == 0
    assert legend(page.reload()) == {"B cell": 100, "CD4 T": 100, "Mono": 100, "NK": 100}
    page.click("#tab-names")
    page.shows("#names-note", "other names for 100 cells")
    page.click("#undo")
    assert list(legend(page)) == ["B cell", "CD4 T", "Mno", "NK"]


def test_names_stay_with_their_cells_on_new_clusters(blank, tmp_path):
    counts, folder = typed_counts(200), tmp_path / "run"
    first = clusters_of(cellsne.run(counts, folder))
    name_cluster(page := blank.open(folder / "report.html"), 1, "B")
    run = cellsne.run(counts, folder, resolution=4, perplexity=10, min_counts=1000)
    assert len(clusters_of(run).categories) > len(first.categories)
    page.reload().click("#tab-names")
    table = page.download("#save-names", tmp_path / "names.csv")
    named = counts.obs_names[(first.codes == 1) & run.kept.cell_mask()]
    assert 0 < len(named) < (first.codes == 1).sum()
    assert read_label_table(run, table) == dict.fromkeys(named, "B")


@in_both_browsers
def test_a_sampled_page_says_so_and_names_the_cells_that_it_lacks(
    blank, typed_run, tmp_path, monkeypatch
):
    run = cellsne.open(shutil.copytree(typed_run, tmp_path / "run"))
    index = run.source.obs().index
    members = index[clusters_of(run).codes == 3]
    write_labels(run, dict.fromkeys(stored := members[:60], "Treg"))
    # The film's cells are always held, and in so small a run those are all.
    block = run.map.block
    block = block.updated(snapshot_cells=block.snapshot_cells[:9], snapshots=block.snapshots[:, :9])
    run = replace(run, finished=run.finished | {"embed": replace(run.map, block=block)})
    monkeypatch.setattr(page_module, "MOST_CELLS", 150)
    write_report(run, tmp_path / "page.html")
    page = blank.open(tmp_path / "page.html")
    assert "sample of 150 of the 400" in page.text("#sampling")
    lasso(page, loops(page)[2])
    page.shows("#selection-size", "drawn cells, which stand for about")
    page.shows("#top-genes", f"From a sample: {selected(page)} cells against")
    page.press("Escape")
    pick(page, "fifth", "part 0")
    name_selection(page, "X")
    name_cluster(page, 3, "B")
    page.reload().click("#tab-names")
    named = read_label_table(run, page.download("#save-names", tmp_path / "names.csv"))
    lassoed = {cell for cell, name in named.items() if name == "X"}
    assert lassoed < {*index[::5]}
    assert lassoed & {*members}
    assert {cell for cell, name in named.items() if name == "B"} == {*members} - {*stored} - lassoed
