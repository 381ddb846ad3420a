"""Draws time against cells, from the times that `benchmarks.versus` last measured.

python -m benchmarks.curve
"""

import json
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import WORK

TIMES = WORK / "times.json"
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "time.png"
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")


def keep_time(tool: str, cells: int, seconds: float) -> None:
    times = json.loads(TIMES.read_text()) if TIMES.exists() else {}
    times.setdefault(tool, {})[str(cells)] = seconds
    TIMES.write_text(json.dumps(times))


def main() -> None:
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for (tool, times), color in zip(json.loads(TIMES.read_text()).items(), COLORS, strict=False):
        points = sorted((int(cells), seconds) for cells, seconds in times.items())
        axes.loglog(*zip(*points, strict=True), "o-", color=color, label=tool)
    axes.set(xlabel="simulated cells", ylabel="seconds", title="50 PCs → map, on two threads")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,.10g}")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
