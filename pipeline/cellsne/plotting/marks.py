"""What a panel of a map shows, whichever library draws it: dots, names and a legend."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from unicodedata import east_asian_width

import numpy as np

from cellsne.core.groups import Groups
from cellsne.plotting.layout import corners
from cellsne.plotting.naming import place_names

INK = "#1c2430"
FAINT = "#667085"
# Behind a name on the map.
PLATE = "#ffffffb8"
# More dots than this are painted as one image, and shaded by their density.
MOST_SCATTERED_DOTS = 25_000
# A figure of one panel, in inches.
SIDE, MARGIN = 6.0, 0.4
DPI = 200
# Sizes of text, in points.
TITLE_SIZE, AXIS_SIZE = 11, 8
_MOST_NAMED = 24
_MOST_LISTED = 120
_AXIS_LABELS = {
    1: ("{} 1", "jitter"),
    2: ("{} 1", "{} 2"),
    3: ("3-D {}, widest axis", "second widest axis"),
}


class Label(NamedTuple):
    """A group's name, in the map's units. `line` (2, 2) has the ends of a line to its cells."""

    text: str
    points: float
    at: np.ndarray
    line: np.ndarray | None


def axis_labels(dims: int, method: str) -> list[str]:
    return [label.format(method) for label in _AXIS_LABELS[dims]]


def square_frame(flat: np.ndarray) -> np.ndarray:
    """The lowest and the highest corner of a square around the cells."""
    low, high = corners(flat)
    middle, half = (low + high) / 2, 0.53 * (high - low).max() or 1
    return np.array([middle - half, middle + half], np.float64)


def dot_size(flat: np.ndarray, side: float) -> float:
    """A diameter in points, from the area that the cells cover: wide gaps leave them less."""
    some, (low, high) = flat[:: len(flat) // 20_000 + 1], corners(flat)
    bins = int(np.clip(np.sqrt(len(some)) / 2, 2, 60))
    squares = (some - low) * (bins / ((high - low).max() or 1))
    covered = len(np.unique(squares.astype(int) @ [bins + 1, 1])) / bins**2
    return float(np.clip(side * 0.7 * np.sqrt(covered / len(flat)), 0.75, 7))


def dots_on_top(x: np.ndarray, y: np.ndarray, width: int, height: int, radius: float) -> np.ndarray:
    """For each pixel (height, width), the last dot that covers it, counted from 1; else 0."""
    inside = np.flatnonzero((x >= 0) & (x < width) & (y >= 0) & (y < height))
    reach = int(radius)
    centers = np.zeros((height + 2 * reach, width + 2 * reach), np.int32)
    at = (y[inside].astype(int) + reach) * centers.shape[1] + x[inside].astype(int) + reach
    np.maximum.at(centers.ravel(), at, inside.astype(np.int32) + 1)
    on_top = np.zeros((height, width), np.int32)
    for row, column in np.ndindex(2 * reach + 1, 2 * reach + 1):
        if np.hypot(row - reach, column - reach) <= radius:
            np.maximum(on_top, centers[row : row + height, column : column + width], out=on_top)
    return on_top


def font_size(groups: Groups) -> float:
    return 8.5 if len(groups.names) <= _MOST_NAMED else 6.5


def group_labels(
    flat: np.ndarray, groups: Groups, frame: np.ndarray, side: float, size: float | None = None
) -> Iterator[Label]:
    """The names that fit on a map whose `frame` is `side` points wide."""
    numbered = _needs_numbers(groups)
    points = size or font_size(groups) * min(1, np.sqrt(side / 400))
    span = frame[1, 0] - frame[0, 0]
    height = 1.4 * points * span / side
    texts = {
        int(group): str(group + 1) if numbered else _shorten(groups.names[group], 28)
        for group in np.argsort(-groups.sizes, kind="stable")[:_MOST_LISTED]
        if groups.sizes[group] > 1
    }
    widths = {
        group: min(0.45 * height * (_width_in_letters(text) + 0.7), span)
        for group, text in texts.items()
    }
    for place in place_names(flat, groups, widths, height, frame) if texts else ():
        line = None
        if place.points_to is not None:
            half = np.array([widths[place.group], height]) / 2
            edge = place.points_to.clip(place.at - half, place.at + half)
            line = np.array([edge, place.points_to])
        yield Label(texts[place.group], points, place.at, line)


def legend_entries(
    groups: Groups, swatches: Sequence[str], rest: str = "no label"
) -> list[tuple[str, str]]:
    """Each line's colour and text. The last swatch is that of the `rest`, which have no group."""
    numbered, sizes = _needs_numbers(groups), groups.sizes
    entries = [
        (
            swatches[group],
            f"{group + 1}  {_shorten(groups.names[group], 24)}"
            if numbered
            else f"{_shorten(groups.names[group], 40)}  ({sizes[group]:,})",
        )
        for group in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LISTED])
        if sizes[group]
    ]
    if (listed := np.count_nonzero(sizes)) > _MOST_LISTED:
        entries[-1] = ("none", f"and {listed - _MOST_LISTED + 1:,} more")
    if unlabeled := len(groups.codes) - sizes.sum():
        entries.append((swatches[-1], f"{rest}  ({unlabeled:,})"))
    return entries


def legend_columns(entries: int, side: float, points: float) -> int:
    return -(-entries // max(int(side / (1.6 * points)), 8))


def _needs_numbers(groups: Groups) -> bool:
    """Whether names would crowd the map, so that it shows numbers and the legend explains them."""
    return len(groups.names) > _MOST_NAMED and max(map(len, groups.names)) > 4


def _shorten(name: str, length: int) -> str:
    name = " ".join(name.split())
    return name if len(name) <= length else name[: length - 1] + "…"


def _width_in_letters(text: str) -> float:
    """Chinese, Japanese and Korean characters are nearly twice as wide as Latin ones."""
    return sum(1.7 if east_asian_width(each) in "WF" else 1 for each in text)
