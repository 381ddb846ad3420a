"""What a run will take: time, memory and disk, stage by stage, before any of it is done.

Memory is what --memory itself plans by. Seconds are those of a Zen 1 core. The other factors are
fitted to the runs that `benchmarks/scale.py` and `benchmarks/serial.py` measure.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cellsne.embedding.tsne.plan import is_rescaled, samples_edges
from cellsne.engine.sizing import WRITING, holds_all, least_memory, needs_of_run
from cellsne.execution.budget import BASE, all_threads, budget
from cellsne.neighbors.choose import EXACT_UP_TO
from cellsne.settings import Settings
from cellsne.stages import neighbors
from cellsne.stages.contract import Size

START = "start"
# For each edge of the neighbour graph.
_BYTES_OF_P = 4.7


class _Cost(NamedTuple):
    core_seconds: float
    # Beside those, and never shared: loading kernels, and steps that do not grow with the cells.
    fixed_seconds: float
    # The share of the core seconds that more cores would not shorten.
    serial: float
    stored: float = 0
    # Bytes on disk that go when the stage ends.
    working: float = 0

    def seconds(self, cores: int) -> float:
        return self.fixed_seconds + self.core_seconds * (self.serial + (1 - self.serial) / cores)


@dataclass(frozen=True)
class StageForecast:
    """Time and disk are None where the settings ask for work that was not measured."""

    name: str
    seconds: float | None
    memory: int
    disk: int | None


@dataclass(frozen=True)
class Forecast:
    size: Size
    cores: int
    stages: list[StageForecast]
    # The smallest --memory that the run accepts.
    least_memory: int
    peak_disk: int


def forecast(size: Size, settings: Settings) -> Forecast:
    workers = settings.workers or 0
    cores = all_threads(settings, workers)
    max_bytes = budget(settings, workers) if settings.memory else None
    costs = _costs(size, settings)
    stages, stored, peak = [StageForecast(START, costs[START].seconds(cores), BASE, 0)], 0.0, 0.0
    for name, need in needs_of_run(size, settings).items():
        tasks = need.tasks_within(max_bytes, cores)
        memory = workers * BASE + need.total(tasks)
        if name == "embed" and samples_edges(settings, size.cells):
            # The optimiser holds as much of P as there is room for.
            most = budget(settings) if settings.memory else math.inf
            memory = int(
                max(
                    memory,
                    min(memory + _BYTES_OF_P * size.cells * neighbors.degree(size, settings), most),
                )
            )
        if cost := costs.get(name):
            stages.append(StageForecast(name, cost.seconds(tasks), memory, int(cost.stored)))
            stored, peak = stored + cost.stored, max(peak, stored + cost.stored + cost.working)
        else:
            stages.append(StageForecast(name, None, memory, None))
    return Forecast(size, cores, stages, least_memory(size, settings, workers), int(peak))


def _costs(size: Size, settings: Settings) -> dict[str, _Cost]:
    cells, entries = size.cells, size.input_cells * size.nonzeros
    values, edges = cells * size.dims(settings), cells * neighbors.degree(size, settings)
    # The share of the non-zeros that lie in the chosen genes.
    chosen = 0 if settings.use_rep else entries * min(1.7 * settings.n_genes / size.genes, 1)
    whole = (entries + 40 * cells) * holds_all(cells, entries)
    copied = 0 if size.is_in_place else entries
    read = size.input_cells
    # Beyond two million cells, what a class's edges lead to no longer fits the cache.
    uncached = min(max(cells / 2e6, 1), 5) ** 0.7
    costs = {
        START: _Cost(3e-9 * entries, 2, 0.04),
        "ingest": _Cost(3.5e-6 * read + 4e-8 * copied, 0.2, 1, 17 * read + 5 * copied),
        "metadata": _Cost(3e-6 * read, 0.1, 1, 17 * read),
        "filter": _Cost(1.5e-8 * entries, 0.2, 0.08, 85 * read),
        "normalize": _Cost(1.8e-8 * entries, 0.2, 0.11, 2 * chosen),
        "pca": _Cost(1.6e-7 * chosen, 0.7, 0.06, 4 * values),
        "sigma": _Cost(3e-8 * edges, 0.1, 0.16, 16 * cells),
        "clusters": _Cost(1.4e-5 * cells * uncached, 0.1, 0.07, 4 * cells),
        "quality": _Cost(2.3e-7 * values, 0.3, 0.2, 16 * cells),
        "markers": _Cost(4.8e-8 * entries, 0.5, 0.09, min(4 * entries, 6e7), 2.3 * entries),
        WRITING: _Cost(1.5e-8 * whole + 1e-5 * cells, 2.5, 0.8, 8 * (whole + chosen) + 4 * values),
    }
    if settings.use_rep:
        costs["filter"] = costs["normalize"] = _Cost(0, 0, 0)
        costs["pca"] = _Cost(2e-8 * entries, 0.1, 0.05, 4 * values)
    if cells <= EXACT_UP_TO or neighbors.is_out_of_core(settings, cells):
        # Each cell scans a share of its class, and classes grow with the atlas.
        search = 1.65e-6 * values * (cells / 1e6) ** (0.5 if cells > 1e6 else 0.15)
        costs["neighbors"] = _Cost(search, 0.5, 0.07, 8 * edges, 10 * values)
        costs["affinity"] = _Cost(1.2e-7 * edges, 0.2, 0.15, _BYTES_OF_P * edges, 2 * edges)
        if is_rescaled(settings) and settings.n_iter in (None, "auto"):
            steps = 3e-5 * cells + 3.3e-7 * edges * uncached
            costs["embed"] = _Cost(steps, 0.5, 0.037, 4 * settings.dims * cells)
    return costs
