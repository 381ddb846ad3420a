import os
from contextlib import contextmanager

import numpy as np
import pytest

import cellsne
from cellsne.cli.main import main
from cellsne.plotting.palette import group_colors
from tests.report.support import open_chromium, typed_counts

MARKUP = [
    "</script><script>document.title='run'</script>",
    "<img src=x onerror=\"document.title='run'\">",
    "<!-- $data & <b>bold</b>",
    "plain",
]
AFTER_DRAWING = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
NEAR_COLOR = """(canvas, colour) => {
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const found = [];
  for (let at = 0; at < data.length; at += 4) {
    if (colour.every((value, part) => Math.abs(data[at + part] - value) < 20)) {
      found.push([(at / 4) % width, Math.floor(at / 4 / width)]);
    }
  }
  return found.length ? [found.length, ...found[found.length >> 1]] : [0];
}"""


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
def opened(browser, file, width=1280):
    """The page, which must log no error and ask for no other file as long as it is used."""
    page = browser.new_page(viewport={"width": width, "height": 800})
    problems, requests = [], []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error.stack))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(file.as_uri())
    page.wait_for_selector("body.ready")
    page.evaluate(AFTER_DRAWING)
    yield page
    page.close()
    assert problems == []
    assert len(requests) == 1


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
    assert "embed" in page.inner_text("#costs")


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
        "reliability": lambda: page.select_option("#colour", label="tsne_reliability"),
        "stability": lambda: page.select_option("#colour", label="tsne_stability"),
        "gaps": lambda: page.select_option("#colour", label="partial"),
        "gene": lambda: page.select_option(
            "#colour", index=page.locator("#colour option").count() - 1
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
    page.select_option("#colour", label="hundred")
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
    page.select_option("#colour", label=MARKUP[1])
    assert sorted(page.locator("#legend .name").all_inner_texts()) == sorted(MARKUP)
    page.select_option("#colour", label="tsne_cluster")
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
    assert {run["ingest"].notes()[0], run["filter"].doubts[0]} < set(notes)
    assert any(note.startswith("20 of 100 cells have no row in the metadata") for note in notes)
