"""The large map.png that Pillow draws, against Matplotlib's figure of the same cells."""

import io
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_hex, to_rgba_array
from matplotlib.ft2font import FT2Font
from PIL import Image
from scipy.ndimage import uniform_filter

from cellsne.core.groups import Groups
from cellsne.plotting import bitmap
from cellsne.plotting.figure import render_panels
from cellsne.plotting.palette import RAMP, RAMP_COLORS, rgba_bytes
from cellsne.plotting.panels import Style, make_panels


def islands(count, cells=30_000):
    rng = np.random.default_rng(count)
    codes = rng.integers(count, size=cells)
    positions = rng.normal(size=(count, 2))[codes] * 20 + rng.normal(size=(cells, 2))
    codes[:500] = -1
    return positions.astype(np.float32), Groups(codes, [f"γδ T cell {n}" for n in range(count)])


def panel_of(column):
    return make_panels([("30,000 cells by type", column)], Style())[0]


@pytest.mark.parametrize("count", [5, 50])
def test_it_is_the_figure_that_matplotlib_draws(count):
    positions, groups = islands(count)
    panel = panel_of(groups)
    assert bitmap.can_draw(panel)
    files = (
        bitmap.render_bitmap(positions, panel, Style()),
        render_panels(positions, [panel], Style()),
    )
    own, theirs = (np.asarray(Image.open(io.BytesIO(f)).convert("RGB"), np.float32) for f in files)

    assert own.shape == pytest.approx(theirs.shape, rel=0.01)
    width = min(own.shape[1], theirs.shape[1])
    # Text may lie a few pixels apart. A name or a swatch that is missing or misplaced differs more.
    gaps = np.abs(uniform_filter(own[:, :width] - theirs[:, :width], (40, 40, 0)))
    assert gaps.max() < 22
    assert gaps.mean() < 0.6


def test_few_cells_numbers_and_other_scripts_are_left_to_matplotlib():
    _, groups = islands(2)
    assert not bitmap.can_draw(panel_of(islands(2, 3000)[1]))
    assert not bitmap.can_draw(panel_of(groups.codes.astype(float)))
    for name in ("細胞", "תא", "e\u0301"):
        assert not bitmap.can_draw(panel_of(Groups(groups.codes, ["T", name])))


def test_the_font_has_every_character_that_is_accepted():
    accepted = {code for code in range(0x3000) if bitmap._PLAIN_TEXT.fullmatch(chr(code))}
    assert len(accepted) > 400
    assert accepted <= set(FT2Font(str(bitmap._font_file())).get_charmap())


def test_colours_are_matplotlibs():
    assert [to_hex(color) for color in mpl.colormaps[RAMP](np.linspace(0, 1, 64))] == RAMP_COLORS
    colors = ["#0072B2", "#11223344", "red", (0.2, 0.4, 1.0), "none"]
    np.testing.assert_array_equal(rgba_bytes(colors), (255 * to_rgba_array(colors)).round())


def test_the_picture_and_the_report_load_no_matplotlib_until_it_is_needed():
    modules = "cellsne.api, cellsne.plotting.picture, cellsne.report.page"
    script = f"import sys, {modules}; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
