"""The usual map.png of a large run, drawn with Pillow.

It is the figure that `figure.py` draws. Loading Matplotlib and laying out its text take several
times as long as the rest, and hold the GIL while the other outputs are written.
"""

import re
import struct
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from isal import isal_zlib
from PIL import Image, ImageDraw, ImageFont

from cellsne.core.groups import Groups
from cellsne.plotting import marks
from cellsne.plotting.layout import flatten
from cellsne.plotting.palette import rgba_bytes
from cellsne.plotting.panels import Panel, Style
from cellsne.plotting.shading import shaded

# Latin, the modern Greek and Cyrillic alphabets, dashes and quotes: all in the font, none joined.
_PLAIN_TEXT = re.compile("[ -~\xa1-\xac\xae-\u017f\u0391-\u03a1\u03a3-\u03ce\u0400-\u045f–—‘’“”…]*")
_POINT = marks.DPI / 72
_SIDE, _MARGIN = round(marks.SIDE * marks.DPI), round(marks.MARGIN * marks.DPI)
# Matplotlib's legend, in heights of its font: the gap to the map, and a swatch's and a line's room.
_LEGEND_GAP, _SWATCH_ROOM, _COLUMN_GAP, _LINE_HEIGHT = 0.9, 2.1, 0.6, 1.5
_SWATCH_POINTS = 6


def can_draw(panel: Panel) -> bool:
    """Whether the panel has many cells, in groups whose names need no further font."""
    groups = panel.column
    return (
        isinstance(groups, Groups)
        and groups.sizes.sum() > marks.MOST_SCATTERED_DOTS
        and _PLAIN_TEXT.fullmatch(panel.title + "".join(groups.names)) is not None
        and _font_file().is_file()
    )


def render_bitmap(positions: np.ndarray, panel: Panel, style: Style) -> bytes:
    """The PNG file of a panel that `can_draw` accepts, in the default style."""
    flat, groups = flatten(positions), panel.column
    assert isinstance(groups, Groups)
    frame, swatches = marks.square_frame(flat), [*panel.swatches, style.na_color]
    legend = _legend(marks.legend_entries(groups, swatches), marks.font_size(groups))
    size = 2 * _MARGIN + _SIDE
    image = Image.new("RGB", (size + legend.width, size), "white")
    image.paste(legend, (_MARGIN + _SIDE, (size - legend.height) // 2))
    dots = Image.fromarray(_dots(flat, groups, swatches, frame))
    image.paste(dots, (_MARGIN, _MARGIN), dots)
    _write_titles(image, panel.title, *marks.axis_labels(positions.shape[1], style.method))
    for label in marks.group_labels(flat, groups, frame, _SIDE / _POINT):
        _write_label(ImageDraw.Draw(image, "RGBA"), label, frame)
    return _png(image)


def _dots(flat: np.ndarray, groups: Groups, swatches: list[str], frame: np.ndarray) -> np.ndarray:
    """RGBA pixels. Cells are shuffled so that no group hides another; the unlabelled lie lowest."""
    size, scale = marks.dot_size(flat, _SIDE / _POINT), _SIDE / (frame[1, 0] - frame[0, 0])
    order = np.random.default_rng(0).permutation(len(flat))
    codes = groups.codes[order]
    if unlabeled := len(flat) - groups.sizes.sum():
        order = order[np.argsort(codes >= 0, kind="stable")]
        codes = groups.codes[order]
    flat = flat.take(order, axis=0)
    colors = rgba_bytes([*swatches, "#00000000"]).take(np.r_[-1, codes % len(swatches)], axis=0)
    own = colors[1 + unlabeled :]
    own[:] = shaded(flat[unlabeled:], own, size * _POINT / scale)
    x, y = ((flat[:, axis] - frame[0, axis]) * scale for axis in (0, 1))
    return colors.take(marks.dots_on_top(x, y, _SIDE, _SIDE, size * _POINT / 2)[::-1], axis=0)


def _write_titles(image: Image.Image, title: str, across: str, up: str) -> None:
    pen, font, gap = ImageDraw.Draw(image), _font(marks.AXIS_SIZE), round(4 * _POINT)
    pen.text((_MARGIN, _MARGIN - 6 * _POINT), title, marks.INK, _font(marks.TITLE_SIZE), "ls")
    pen.text((_MARGIN, _MARGIN + _SIDE + gap), across, marks.FAINT, font, "lt")
    strip = Image.new("RGB", (_SIDE, _MARGIN - gap), "white")
    ImageDraw.Draw(strip).text((0, strip.height), up, marks.FAINT, font, "ld")
    image.paste(strip.transpose(Image.Transpose.ROTATE_90), (0, _MARGIN))


def _write_label(pen: ImageDraw.ImageDraw, label: marks.Label, frame: np.ndarray) -> None:
    def pixel(at: np.ndarray) -> tuple[float, float]:
        x, y = (at - frame[0]) / (frame[1] - frame[0])
        return _MARGIN + _SIDE * x, _MARGIN + _SIDE * (1 - y)

    if label.line is not None:
        pen.line([pixel(end) for end in label.line], marks.INK)
    font, (x, y) = _font(label.points), pixel(label.at)
    pad = 0.15 * font.size
    across, up = font.getlength(label.text) / 2 + pad, font.size / 2 + pad
    plate = [round(edge) for edge in (x - across, y - up, x + across, y + up)]
    pen.rounded_rectangle(plate, round(pad), marks.PLATE)
    pen.text((x, y), label.text, marks.INK, font, "mm")


def _legend(entries: list[tuple[str, str]], points: float) -> Image.Image:
    font, em = _font(points), points * _POINT
    count = marks.legend_columns(len(entries), _SIDE / _POINT, points)
    columns = [[entries[at] for at in part] for part in np.array_split(range(len(entries)), count)]
    texts = [max(font.getlength(text) for _, text in column) for column in columns]
    lefts = _LEGEND_GAP * em + np.r_[0, np.cumsum(np.add(texts, (_SWATCH_ROOM + _COLUMN_GAP) * em))]
    height = (len(columns[0]) + 1) * _LINE_HEIGHT * em
    image = Image.new("RGB", (round(lefts[-1] - _COLUMN_GAP * em), round(height)), "white")
    pen, swatch = ImageDraw.Draw(image), _disc(round(_SWATCH_POINTS * _POINT))
    for left, column in zip(lefts, columns, strict=False):
        for row, (color, text) in enumerate(column, 1):
            y = row * _LINE_HEIGHT * em
            if color != "none":
                corner = round(left + em - swatch.width / 2), round(y - swatch.height / 2)
                image.paste(color[:7], corner, swatch)
            pen.text((left + _SWATCH_ROOM * em, y), text, marks.INK, font, "lm")
    return image


def _disc(diameter: int) -> Image.Image:
    """A mask with a smooth edge, which Pillow's own ellipse lacks."""
    offsets = np.arange(diameter) - (diameter - 1) / 2
    cover = (diameter / 2 + 0.5 - np.hypot(offsets[:, None], offsets)).clip(0, 1)
    return Image.fromarray((255 * cover).astype(np.uint8))


def _font_file() -> Path:
    """Matplotlib's default font. A system's own package of Matplotlib may keep it elsewhere."""
    spec = find_spec("matplotlib")
    assert spec is not None
    return Path(str(spec.origin)).with_name("mpl-data") / "fonts/ttf/DejaVuSans.ttf"


@cache
def _font(points: float) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(_font_file(), points * _POINT, layout_engine=ImageFont.Layout.BASIC)


def _png(image: Image.Image) -> bytes:
    """Pillow's encoder tries five filters on each row, and takes longer than the drawing."""

    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", crc(kind + body))

    crc = isal_zlib.crc32
    # Each row begins with its filter, and 0 is none.
    rows = np.pad(np.asarray(image).reshape(image.height, -1), ((0, 0), (1, 0)))
    pixels_a_metre = round(marks.DPI / 0.0254)
    return b"".join(
        [
            b"\x89PNG\r\n\x1a\n",
            chunk(b"IHDR", struct.pack(">IIBBBBB", *image.size, 8, 2, 0, 0, 0)),
            chunk(b"pHYs", struct.pack(">IIB", pixels_a_metre, pixels_a_metre, 1)),
            chunk(b"IDAT", isal_zlib.compress(rows.data, 2)),
            chunk(b"IEND", b""),
        ]
    )
