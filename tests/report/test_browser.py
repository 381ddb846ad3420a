import os
import re
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pytest
from anndata import read_h5ad
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from scipy.spatial import ConvexHull

import cellsne
from cellsne.cli.main import main
from cellsne.engine.stored import StoredRun
from cellsne.plotting.palette import group_colors
from cellsne.preprocess.conditions import choose_cells
from cellsne.report import cells
from cellsne.report import page as page_module
from cellsne.results.label_table import clusters_of, read_label_table
from tests.support.reports import open_chromium, typed_counts, write_report

MARKUP = [
    "</script><script>document.title='run'</script>",
    "<img src=x onerror=\"document.title='run'\">",
    "<!-- $data & <b>bold</b>",
    "plain",
]
AFTER_DRAWING = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
ALL_NEAR_COLOR = """(canvas, colour) => {
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const found = [];
  for (let at = 0; at < data.length; at += 4) {
    if (colour.every((value, part) => Math.abs(data[at + part] - value) < 20)) {
      found.push([(at / 4) % width, Math.floor(at / 4 / width)]);
    }
  }
  return found;
}"""
NEAR_COLOR = f"""(canvas, colour) => {{
  const found = ({ALL_NEAR_COLOR})(canvas, colour);
  return found.length ? [found.length, ...found[found.length >> 1]] : [0];
}}"""
TITLES = "parts => parts.map(part => part.title)"


def expect(actual):
    """Imported late, so that the tests can be collected without Playwright."""
    from playwright import sync_api

    return sync_api.expect(actual)


@pytest.fixture(scope="module")
def browser():
    with open_chromium() as chromium:
        if chromium is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
        yield chromium


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    counts = typed_counts()
    counts.obs[MARKUP[1].replace("/", "")] = np.resize(MARKUP, counts.n_obs)
    counts.obs["hundred"] = [f"kind {cell % 100}" for cell in range(counts.n_obs)]
    counts.obs["partial"] = np.where(np.arange(counts.n_obs) % 2, np.nan, 1.5)
    counts.var_names = [f"<i>{gene}<i>" for gene in counts.var_names]
    folder = tmp_path_factory.mktemp("browser") / "<u>run"
    cellsne.run(counts, folder, color="cell_type")
    assert main(["sweep", str(folder), "--perplexities", "10", "30", "--starts", "3"]) == 0
    return folder / "report.html"


@contextmanager
def opened(browser, file, width=1280, link="", loads=1):
    """The page, which must log no error and ask for no other file as long as it is used."""
    page = browser.new_page(viewport={"width": width, "height": 800})
    problems, requests = [], []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error.stack))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(f"{file.as_uri()}#{link}")
    page.wait_for_selector("body.ready")
    page.evaluate(AFTER_DRAWING)
    yield page
    page.close()
    assert problems == []
    assert len(requests) == loads


@pytest.fixture
def page(browser, report):
    with opened(browser, report) as page:
        yield page


def image(page, canvas="#map"):
    page.evaluate(AFTER_DRAWING)
    return page.locator(canvas).first.evaluate("canvas => canvas.toDataURL()")


def pixels(canvas, color):
    """How many pixels have about this colour, and where one of them is."""
    canvas.page.evaluate(AFTER_DRAWING)
    return canvas.evaluate(NEAR_COLOR, list(bytes.fromhex(color[1:])))


def drag(page):
    page.mouse.move(400, 400)
    page.mouse.down()
    page.mouse.move(470, 430)
    page.mouse.up()


def scroll(page):
    page.mouse.move(400, 400)
    page.mouse.wheel(0, -300)
    page.wait_for_timeout(200)


def test_every_map_is_drawn_in_the_colours_of_its_groups(page):
    canvases = page.locator("canvas").all()
    assert len(canvases) == 1 + 2 + 6 + 1
    for canvas in canvases:
        assert all(pixels(canvas, color)[0] > 10 for color in group_colors(4))


def test_every_chart_is_drawn(page):
    titles = page.locator("svg").evaluate_all("charts => charts.map(chart => chart.ariaLabel)")
    assert {"KL divergence", "Gradient", "Bandwidth σ", "Genes in a cell", "PCA variance"} <= {
        *titles
    }
    outlines = page.locator("svg path").evaluate_all("paths => paths.map(p => p.getAttribute('d'))")
    assert all(outline and "NaN" not in outline for outline in outlines)
    assert "the map" in page.inner_text("#costs")


def test_each_control_changes_the_map(page):
    controls = {
        "zoom in": lambda: page.click("#zoom-in"),
        "drag": lambda: drag(page),
        "wheel": lambda: scroll(page),
        "arrow key": lambda: page.press("#map", "ArrowLeft"),
        "zoom out": lambda: page.click("#zoom-out"),
        "reset": lambda: page.click("#reset"),
        "labels": lambda: page.uncheck("#labels"),
        "dot size": lambda: page.fill("#size", "1"),
        "legend": lambda: page.click("#legend button"),
        "reliability": lambda: page.select_option("#color", label="Reliability"),
        "stability": lambda: page.select_option("#color", label="Stability"),
        "gaps": lambda: page.select_option("#color", label="partial"),
        "gene": lambda: page.select_option(
            "#color", page.locator("optgroup[label=Genes] option").last.get_attribute("value")
        ),
        "layout": lambda: page.select_option("#layout", label="PCA"),
    }
    images = {"start": image(page)}
    for name, use in controls.items():
        before = image(page)
        use()
        images[name] = image(page)
        assert images[name] != before, name
    assert images["reset"] == images["start"]


def test_the_legend_isolates_groups_on_every_map(page):
    def shown(canvas):
        return [pixels(page.locator(canvas).first, color)[0] > 0 for color in group_colors(4)]

    page.uncheck("#labels")
    page.click("#legend button >> nth=1")
    assert shown("#map") == shown("#sweep canvas") == [False, True, False, False]
    page.click("#legend button >> nth=2", modifiers=["Shift"])
    assert shown("#map") == [False, True, True, False]
    page.click("#legend button >> nth=0")
    page.click("#legend button >> nth=0")
    assert all(shown("#map"))


def test_hovering_names_the_cell_under_the_pointer(page):
    _, x, y = pixels(page.locator("#map"), group_colors(4)[2])
    page.hover("#map", position={"x": x, "y": y})
    name, label, *_ = page.locator("#tooltip p").all_inner_texts()
    assert (int(name[1:]) % 4, label) == (2, "cell_type: type 2")


def test_a_hundred_groups_can_be_searched(page):
    page.select_option("#color", label="hundred")
    assert page.locator("#legend button").count() == 100
    page.fill("#search", "KIND 42")
    assert page.locator("#legend button:visible .name").all_inner_texts() == ["kind 42"]


def test_the_film_can_be_stepped_and_played(page):
    last, ending = image(page, "#frame"), page.text_content("#step-name")
    page.fill("#step", "1")
    assert image(page, "#frame") != last
    page.click("#play")
    page.wait_for_selector(f"#step-name:text-is('{ending}')")
    assert image(page, "#frame") == last


def test_markup_in_labels_genes_and_names_stays_text(page):
    page.select_option("#color", label=MARKUP[1])
    assert sorted(page.locator("#legend .name").all_inner_texts()) == sorted(MARKUP)
    page.select_option("#color", label="Clusters")
    assert "<i>G" in page.inner_text("#legend")
    assert page.locator("img, i, u, #legend b").count() == 0
    assert page.title() == "<u>run · cellsne report"


def test_the_methods_can_be_copied(page):
    page.click("#copy")
    assert page.evaluate("getSelection().toString()").startswith(
        "Cells were processed with cellsne"
    )


def test_a_phone_needs_no_sideways_scrolling(browser, report):
    with opened(browser, report, width=360) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.locator("#map").bounding_box()["width"] > 320


def test_a_map_in_three_dimensions_rotates(browser, tmp_path):
    cellsne.run(typed_counts(), tmp_path, dims=3)
    with opened(browser, tmp_path / "report.html") as page:

        def places():
            return np.array([pixels(page.locator("#map"), c)[1:] for c in group_colors(4)])

        before = places()
        drag(page)
        # A pan would move all groups alike.
        assert np.ptp(places() - before, axis=0).max() > 30


@pytest.mark.filterwarnings("ignore::cellsne.CellsneWarning")
def test_the_page_tells_what_was_odd_in_the_input_and_its_metadata(browser, tmp_path):
    counts, table = typed_counts(100), tmp_path / "donors.csv"
    counts.X = counts.X[np.arange(100) % 50]
    counts.var_names = ["G1", *counts.var_names[1:]]
    table.write_text("cell,donor\n" + "".join(f"c{cell},d{cell % 2}\n" for cell in range(80)))
    run = cellsne.run(counts, tmp_path / "run", obs=table, n_iter=0)
    with opened(browser, tmp_path / "run" / "report.html") as page:
        page.click("#facts a[href='#reading']")
        notes = page.locator("#reading li").all_inner_texts()
    assert {run["ingest"].notes()[0], run["filter"].misreading_signs[0]} < set(notes)
    assert any(note.startswith("20 of 100 cells have no row in the metadata") for note in notes)


def save(page, button, path):
    with page.expect_download() as download:
        page.click(button)
    download.value.save_as(path)
    return path


def search(page, text, shown):
    page.fill("#gene", text)
    page.press("#gene", "Enter")
    expect(page.locator("#color option:checked")).to_have_text(shown)


def lasso(page, color):
    """Draw a loop round the dots of one colour."""
    page.evaluate(AFTER_DRAWING)
    dots = np.array(page.locator("#map").evaluate(ALL_NEAR_COLOR, list(bytes.fromhex(color[1:]))))
    box = page.locator("#map").bounding_box()
    hull = dots[ConvexHull(dots).vertices].astype(float)
    outward = hull - hull.mean(axis=0)
    hull += 4 * outward / np.linalg.norm(outward, axis=1, keepdims=True) + (box["x"], box["y"])
    page.click("#lasso")
    page.mouse.move(*hull[0])
    page.mouse.down()
    for point in hull[1:]:
        page.mouse.move(*point)
    page.mouse.up()


def name_cluster(page, index, name):
    page.click("#tab-names")
    field = page.locator("#cluster-names input").nth(index)
    field.press_sequentially(name)
    field.press("Enter")


def test_any_gene_or_a_mean_is_found_shown_and_kept_in_the_link(page, report):
    adata = read_h5ad(report.parent / "result.h5ad")
    search(page, "<I>g250<I> <i>G21<i>", "Mean of <i>G250<i>, <i>G21<i>")
    _, x, y = pixels(page.locator("#map"), "#fde725")
    page.hover("#map", position={"x": x, "y": y})
    cell, line, *_ = page.locator("#tooltip p").all_inner_texts()
    expected = adata[cell, ["<i>G250<i>", "<i>G21<i>"]].X.toarray().mean()
    assert float(line.rpartition(" ")[2]) == pytest.approx(expected, abs=0.03)
    page.fill("#gene", "<i>G25")
    page.press("#gene", "Enter")
    expect(page.locator("#gene-note")).to_contain_text("Try <i>G250<i>")
    page.click("#zoom-in")
    page.wait_for_url(re.compile(r"#color=.*G250.*view=1\.5"))
    before = image(page)
    page.click("nav a >> nth=0")
    with opened(page.context.browser, report, link=page.url.partition("#")[2]) as other:
        assert image(other) == before


def test_markers_and_the_dot_plot_colour_the_map(page):
    page.click("#tab-markers")
    page.select_option("#marker-group", index=2)
    best = page.locator("#marker-table button").all_inner_texts()[:10]
    assert len({int(gene[4:-3]) // 10 for gene in best}) == 1
    assert page.locator("#marker-group option:checked").inner_text().split()[1] in best
    page.click("#marker-table button >> nth=3")
    expect(page.locator("#color option:checked")).to_have_text(best[3])
    gene = page.locator("#dot-plots g").last
    gene.press("Enter")
    expect(page.locator("#color option:checked")).to_have_text(gene.get_attribute("aria-label"))


def test_a_lasso_gives_size_make_up_top_genes_and_barcodes(page, report, tmp_path):
    lasso(page, group_colors(4)[2])
    expect(page.locator("#selection-size")).to_have_text("100 of 400 cells")
    assert "type 2\t100%" in page.inner_text("#make-up")
    page.wait_for_selector("#top-genes table")
    rows = [row.split("\t") for row in page.locator("#top-genes tr").all_inner_texts()[1:11]]
    assert {row[0] for row in rows} == {f"<i>G{gene}<i>" for gene in range(20, 30)}
    # The highest score that 100 cells among 400 can have.
    assert float(rows[0][1]) == pytest.approx(np.sqrt(3 * 100 * 300 / 401), abs=0.06)
    obs = StoredRun.open(report.parent)["ingest"].obs()
    chosen = choose_cells([str(save(page, "#save-cells", tmp_path / "cells.csv"))], obs)
    np.testing.assert_array_equal(chosen, obs.cell_type == "type 2")
    page.press("#map", "Escape")
    assert page.locator("#selection").is_hidden()


def test_names_merge_survive_a_reload_and_reach_the_run(browser, report, tmp_path):
    run, odd = StoredRun.open(report.parent), '=1+1, "<b>T</b>"'
    with opened(browser, report, loads=2) as page:
        name_cluster(page, 0, odd)
        name_cluster(page, 1, odd)
        page.click("#tab-legend")
        page.select_option("#color", label="hundred")
        page.click("#legend button[title='kind 7']")
        page.click("#tab-selection")
        page.fill("#selection-name", "seven")
        page.press("#selection-name", "Enter")
        page.reload()
        page.wait_for_selector("body.ready")
        assert page.locator("#legend .name").all_inner_texts() == [odd, "seven", "no label"]
        page.click("#tab-names")
        table = save(page, "#save-names", tmp_path / "names.csv")
    index = run["ingest"].obs().index
    expected = dict.fromkeys(index[clusters_of(run).codes < 2], odd)
    assert read_label_table(run, table) == expected | dict.fromkeys(index[7::100], "seven")
    assert "\"'=1+1" in table.read_text()


def test_a_lasso_is_drawn_by_keyboard(page):
    """A box round one type, with its corners on the keys' grid of ten pixels."""
    page.evaluate(AFTER_DRAWING)
    color, box = list(bytes.fromhex(group_colors(4)[2][1:])), page.locator("#map").bounding_box()
    dots = np.array(page.locator("#map").evaluate(ALL_NEAR_COLOR, color))
    steps = (dots - (box["width"] / 2, box["height"] / 2)) / 10
    (left, top), (right, bottom) = (
        np.floor(steps.min(axis=0) - 0.5),
        np.ceil(steps.max(axis=0) + 0.5),
    )
    page.press("#lasso", "Enter")
    for across, down in np.diff(
        [(0, 0), (left, top), (right, top), (right, bottom), (left, bottom)], axis=0
    ):
        for count, keys in ((int(across), ("Left", "Right")), (int(down), ("Up", "Down"))):
            for _ in range(abs(count)):
                page.keyboard.press(f"Arrow{keys[count > 0]}")
        page.keyboard.press("Space")
    page.keyboard.press("Enter")
    expect(page.locator("#selection-size")).to_have_text("100 of 400 cells")
    assert "type 2\t100%" in page.inner_text("#make-up")


@pytest.fixture
def counts_with_ids():
    counts = typed_counts(200)
    counts.var["gene_symbols"] = ["G1", *counts.var_names[1:]]
    counts.var_names = [f"ENSG{gene:011}.4" for gene in range(counts.n_vars)]
    return counts


def test_a_gene_is_found_by_its_id_which_tells_namesakes_apart(browser, counts_with_ids, tmp_path):
    cellsne.run(counts_with_ids, tmp_path, n_iter=0)
    with opened(browser, tmp_path / "report.html") as page:
        for typed, symbol, link in (
            ("ENSG00000000250.4", "G250", "G250"),
            ("ensg00000000251", "G251", "G251"),
            ("ENSG00000000252.17", "G252", "G252"),
            ("ENSG00000000001", "G1", "ENSG00000000001.4"),
        ):
            search(page, typed, symbol)
            page.wait_for_url(re.compile(f"#color={link}&"))


def test_names_stay_with_their_cells_on_new_clusters_until_the_run_has_its_own(browser, tmp_path):
    counts, folder = typed_counts(200), tmp_path / "run"
    first = clusters_of(cellsne.run(counts, folder))
    with opened(browser, folder / "report.html", loads=3) as page:

        def reloaded():
            page.reload()
            page.wait_for_selector("body.ready")
            page.select_option("#color", label="Your names")
            return page.locator("#legend .name").all_text_contents()

        name_cluster(page, 1, "B cel")
        assert "2: B cel" in page.locator("#legend .name").all_text_contents()
        run = cellsne.run(counts, folder, resolution=4, perplexity=10, min_counts=1000)
        assert len(clusters_of(run).categories) > len(first.categories)
        assert reloaded() == ["B cel", "no label"]
        page.click("#tab-names")
        table = save(page, "#save-names", tmp_path / "names.csv")
        named = counts.obs_names[(first.codes == 1) & run["filter"].cell_mask()]
        assert 0 < len(named) < (first.codes == 1).sum()
        assert read_label_table(run, table) == dict.fromkeys(named, "B cel")

        table.write_text(table.read_text().replace("B cel", "B cell"))
        assert main(["label", str(folder), str(table)]) == 0
        assert reloaded() == ["B cell", "no label"]


def test_a_sampled_page_names_the_cells_that_it_does_not_hold(
    browser, report, tmp_path, monkeypatch
):
    run = StoredRun.open(report.parent)
    # The film's cells are always held, and in so small a run those are all.
    film = page_module._film
    monkeypatch.setattr(page_module, "_film", lambda run, _, held: film(run, held, held))
    monkeypatch.setattr(page_module, "show_cells", lambda shown, _: cells.show_cells(shown, [0]))
    monkeypatch.setattr(cells, "MOST_CELLS", 150)
    write_report(run, tmp_path / "page.html")
    with opened(browser, tmp_path / "page.html") as page:
        assert "sample of 150 of the 400" in page.inner_text("#sampling")
        name_cluster(page, 3, "B")
        table = save(page, "#save-names", tmp_path / "names.csv")
    members = run["ingest"].obs().index[clusters_of(run).codes == 3]
    assert read_label_table(run, table) == dict.fromkeys(members, "B")


def test_a_split_map_has_a_panel_for_each_group_and_is_saved(page, tmp_path):
    page.select_option("#split", label=MARKUP[1])
    assert sorted(page.locator("#composition .stack > *").evaluate_all(TITLES)) == [
        f"type {kind}: 100%" for kind in range(4)
    ]
    picture = ElementTree.parse(save(page, "#save-svg", tmp_path / "map.svg"))
    assert {*MARKUP[2:], "type 3"} <= {text.text for text in picture.iterfind(".//{*}text")}
    box, panels = page.locator("#map").bounding_box(), set()
    dots = picture.findall(".//{*}circle")
    for dot in dots:
        right, down = float(dot.get("cx")), float(dot.get("cy"))
        panels.add((dot.get("fill"), right > box["width"] / 2, down > (box["height"] + 46) / 2))
    assert len(dots) == 400
    assert len(panels) == len({panel[1:] for panel in panels}) == 4
    png = imread(save(page, "#save-png", tmp_path / "map.png"))[..., :3]
    drawn = png[:, : int(3 * box["width"])]
    for color in group_colors(4):
        assert (np.abs(drawn - to_rgb(color)).max(axis=2) < 0.08).sum() > 500
