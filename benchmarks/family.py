"""Runs the examples of docs/family.md, and draws the picture on that page.

python -m benchmarks.family
"""

import contextlib
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from cellsne.cli.main import main as cellsne
from cellsne.plotting.palette import group_colors

DOCS = Path(__file__).parents[1] / "docs"
COLUMNS = 6


def run_examples() -> dict[str, Any]:
    """The names that the examples define. The current folder must hold a run called demo."""
    names: dict[str, Any] = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "family.md").read_text("utf-8"), re.S):
        exec(code, names)
    return names


def draw(names: dict[str, Any], path: Path) -> None:
    kinds = names["adata"].obs["cell_type"].cat
    colors = np.array(group_colors(len(kinds.categories)))[kinds.codes]
    own, day = colors[: len(names["x"])], names["day"]
    new = colors[len(own) :][: len(names["placed"])]
    panels = {title: (positions, own) for title, positions in names["maps"].items()}
    panels["new cells, on the default"] = names["placed"], new
    for time in (0, 1):
        panels[f"dynamic, time {time}"] = names["course"][day == time], own[day == time]
    rows = -(-len(panels) // COLUMNS)
    figure = Figure((1.9 * COLUMNS, 2 * rows), layout="constrained")
    for number, (title, (positions, color)) in enumerate(panels.items(), 1):
        dims = positions.shape[1]
        axes = figure.add_subplot(rows, COLUMNS, number, projection="3d" if dims == 3 else None)
        if dims == 1:
            positions = np.c_[positions, np.random.default_rng(0).random(len(positions))]
            axes.set_ylim(-2, 3)
        if title.startswith("new"):
            axes.scatter(*names["maps"]["default"].T, c="0.85", s=3, linewidths=0)
        axes.scatter(*positions.T, c=color, s=3, linewidths=0)
        axes.set_title(title, fontsize=10)
        if dims == 3:
            axes.set(xticks=[], yticks=[], zticks=[])
        else:
            axes.set_axis_off()
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if cellsne(["demo"]):
            raise SystemExit("cellsne demo failed")
        names = run_examples()
    (DOCS / "images").mkdir(exist_ok=True)
    draw(names, DOCS / "images" / "family.png")


if __name__ == "__main__":
    main()
