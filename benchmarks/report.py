"""A whole run, what its measures and its outputs add, and how quick its report is in a browser."""

import argparse
import re
import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from benchmarks.measure import CELLSNE, GIB, WORK, atlas, measure, print_table
from cellsne.store.manifest import OUTPUTS
from tests.support.reports import open_chromium, page_data

OPENINGS = 3
# Seconds from the start of the navigation to the first frame with the map, and to the file's end.
DRAWN = '() => performance.getEntriesByName("map drawn")[0].startTime / 1000'
READ = '() => performance.getEntriesByType("navigation")[0].loadEventEnd / 1000'
FRAMES = """async (count) => {
  const map = document.getElementById("map");
  const start = performance.now();
  for (let frame = 0; frame < count; frame++) {
    const key = frame % 2 ? "ArrowLeft" : "ArrowRight";
    map.dispatchEvent(new KeyboardEvent("keydown", { key }));
    await new Promise(requestAnimationFrame);
  }
  return (1000 * count) / (performance.now() - start);
}"""


def page_row(browser, report: Path) -> list[object]:
    """In headless Chromium, with no graphics card. The screen's 60 frames a second are the most."""
    data, openings = page_data(report), []
    for _ in range(OPENINGS):
        for context in browser.contexts:
            context.close()
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(report.resolve().as_uri())
        page.wait_for_selector("body.ready")
        openings.append((page.evaluate(DRAWN), page.evaluate(READ)))
    page.evaluate(FRAMES, 10)
    frames = page.evaluate(FRAMES, 120)
    start = time.perf_counter()
    page.click("#legend button")
    page.wait_for_selector("#top-genes table", state="attached")
    compared = time.perf_counter() - start
    return [
        re.search(r"([\d,]+) cells", data["facts"])[1],
        f"{data['shown']:,}",
        f"{len(data['geneSample']['cells']):,}",
        f"{report.stat().st_size / 1e6:.1f}",
        *(f"{median(seconds):.1f}" for seconds in zip(*openings, strict=True)),
        round(frames),
        f"{compared:.1f}",
    ]


def print_pages(runs: Sequence[Path]) -> None:
    header = ["Cells", "Drawn", "With every gene", "MB", "Map drawn, s", "File read, s"]
    header += ["Frames a second", "Top genes, s"]
    with open_chromium() as browser:
        if browser is not None:
            rows = (page_row(browser, run / "report.html") for run in runs)
            print_table("The report", header, rows)


def run_row(cells: int, out: Path) -> list[object]:
    shutil.rmtree(out, ignore_errors=True)
    run = measure([CELLSNE, "run", atlas(cells), "--out", out])
    out.with_suffix(".log").write_text(run.output)
    logged = {
        name: float(amount) * (60 if unit == "min" else 1)
        for name, amount, unit in re.findall(r"(\S+) +done in ([\d.]+) (s|min)", run.output)
    }
    seconds = (run.seconds, logged["quality"], sum(logged[name] for name in OUTPUTS))
    return [f"{cells:,}", f"{run.peak_bytes / GIB:.2f}", *(f"{each:.1f}" for each in seconds)]


def print_runs(sizes: list[int]) -> None:
    runs = [WORK / f"report-{cells}" for cells in sizes]
    header = ["Cells", "Peak GiB", "Run, s", "Measures, s", "Outputs, s"]
    print_table("The whole `cellsne run`", header, map(run_row, sizes, runs))
    print_pages(runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[100_000])
    parser.add_argument("--pages", type=Path, nargs="+", help="only the reports of these runs")
    args = parser.parse_args()
    if args.pages:
        print_pages(args.pages)
    else:
        print_runs(args.cells)


if __name__ == "__main__":
    main()
