"""How quick `cellsne view` is on a finished run, in headless browsers with no graphics card."""

import argparse
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np

import cellsne
from benchmarks.measure import CELLSNE, GIB, print_table
from benchmarks.report import DRAWN, FRAMES
from cellsne.store.manifest import LABELS
from tests.report.browsers import BROWSERS
from tests.report.steps import lasso, name_selection, selected

# Seconds from Enter until the map has every cell in the gene's colours.
GENE = """async (symbol) => {
  const [box, map, key] = ["gene", "map", "key"].map((id) => document.getElementById(id));
  const start = performance.now();
  box.value = symbol;
  box.dispatchEvent(new KeyboardEvent("keydown", { key: "Enter" }));
  while (key.firstChild?.textContent !== symbol || map.ariaBusy === "true") {
    await new Promise(requestAnimationFrame);
  }
  return (performance.now() - start) / 1000;
}"""


@contextmanager
def viewing(run: Path) -> Iterator[tuple[str, int]]:
    """The address and the process. It is killed, since a clean end would write the outputs."""
    command = [CELLSNE, "view", run, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip(), server.pid
        finally:
            server.send_signal(signal.SIGKILL)


def peak_bytes(pid: int) -> int:
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])


def timed(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def column(page, run: Path) -> dict[str, str]:
    stored = cellsne.open(run)
    # The five genes that most cells have, and five at random.
    seen = stored.kept.gene_table.n_cells
    genes = [*np.argsort(-seen)[:5], *np.random.default_rng(0).choice(len(seen), 5)]
    start = time.perf_counter()
    with viewing(run) as (address, pid):
        started = time.perf_counter() - start
        opened = page.open(address).evaluate(DRAWN)
        shown = [page.evaluate(GENE, gene) for gene in stored.source.var().index[genes]]
        page.evaluate(FRAMES, 10)
        frames = page.evaluate(FRAMES, 120)
        page.settle()
        angles = np.linspace(0, 2 * np.pi, 30)
        lasso(page, np.c_[450 + 200 * np.cos(angles), 450 + 200 * np.sin(angles)])
        compared = timed(lambda: page.shows("#top-genes", "Score"))
        count, exploring = selected(page), peak_bytes(pid)
        name_selection(page, "lassoed")
        named = timed(lambda: page.shows("#names-note", "Stored in the run"))
        return {
            "Until the address is printed, s": f"{started:.1f}",
            "From then to the first picture, s": f"{opened:.1f}",
            "A gene, median and slowest of ten, s": f"{median(shown):.2f}, {max(shown):.2f}",
            "Panning, frames a second": f"{frames:.0f}",
            "Cells in the lasso": f"{count:,}",
            "Their top genes, s": f"{compared:.1f}",
            "Their name is stored, s": f"{named:.1f}",
            "The server's peak before naming, GiB": f"{exploring / GIB:.2f}",
            "And after, GiB": f"{peak_bytes(pid) / GIB:.2f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a finished run that has no names")
    run = parser.parse_args().run
    if (run / LABELS).exists():
        parser.error("the benchmark stores and deletes names, so it needs a run without any")
    if "by_gene" not in cellsne.open(run):
        with viewing(run):
            pass
    columns = {}
    for name, (start, new_page) in BROWSERS.items():
        with start() as browser:
            if browser is not None:
                try:
                    columns[name] = column(new_page(browser, 1440, 900), run)
                finally:
                    (run / LABELS).unlink(missing_ok=True)
    stored = cellsne.open(run)
    cost, entries = stored.costs["by_gene"], stored.kept.gene_table.n_cells.sum()
    print(
        f"{stored.kept.cells:,} cells with {entries:,} values. Their copy by gene took "
        f"{cost.seconds:.0f} s, {cost.memory / GIB:.2f} GiB of memory and {cost.disk / GIB:.2f} "
        "GiB of disk."
    )
    rows = ([row, *(own[row] for own in columns.values())] for row in next(iter(columns.values())))
    print_table("`cellsne view`", ["", *columns], rows)


if __name__ == "__main__":
    main()
