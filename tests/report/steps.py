"""What a reader does on the page, for the tests of the file and of the server."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from cellsne.plotting.palette import group_colors

MARKUP = [
    "</script><script>document.title='run'</script>",
    "<img src=x onerror=\"document.title='run'\">",
    "<!-- $data & <b>bold</b>",
    "plain",
]
in_both_browsers = pytest.mark.parametrize("blank", ["chromium", "firefox"], indirect=True)


def loops(page):
    """For each of the four types, a path round its dots. The map must show the types."""
    paths = []
    for color in group_colors(4):
        dots = page.pixels(color)
        hull = dots[ConvexHull(dots).vertices].astype(float)
        outward = hull - hull.mean(axis=0)
        paths.append(hull + 5 * outward / np.linalg.norm(outward, axis=1, keepdims=True))
    return paths


def lasso(page, path):
    if page.each("#lasso", "ariaPressed") != ["true"]:
        page.click("#lasso")
    page.act(page.stroke(path))


def selected(page):
    return int("".join(filter(str.isdigit, page.text("#tab-selection"))) or 0)


def search(page, text, shown):
    page.type("#gene", text)
    page.press("Enter")
    page.shows("#key .title", shown)


def pick(page, column, group):
    page.color_by(column)
    page.click("#tab-legend")
    page.click(f"#legend button[title='{group}']")


def name_selection(page, name):
    page.click("#tab-selection")
    page.type("#selection-name", name)
    page.press("Enter")


def name_cluster(page, cluster, name):
    """The focus stays in the box."""
    page.click("#tab-names")
    page.type(f".cluster:nth-child({cluster + 1}) input", name)


def legend(page, column="Your names"):
    page.color_by(column)
    sizes = [int(size.replace(",", "")) for size in page.texts("#legend .faint")]
    return dict(zip(page.texts("#legend .name"), sizes, strict=True))
