"""What a run will take: time, memory and disk, stage by stage, before any of it is done.

Memory is what --memory itself plans by. Each stage says what else it takes.
"""

import math
from dataclasses import dataclass

from cellsne.engine import graph, working_copy
from cellsne.engine.sizing import WRITING, holds_all, least_memory, needs_of_run
from cellsne.execution.budget import BASE, all_threads, budget
from cellsne.settings import Settings
from cellsne.stages.contract import Size
from cellsne.stages.published import Work

START = "start"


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
    stages = [StageForecast(START, costs[START].seconds(cores), BASE, 0)]
    stored, peak = working_copy.bytes_of(size, settings), 0.0
    for name, need in needs_of_run(size, settings).items():
        tasks = need.tasks_within(max_bytes, cores)
        memory = workers * BASE + need.total(tasks)
        if cost := costs.get(name):
            most = budget(settings) if settings.memory else math.inf
            memory = int(max(memory, min(memory + cost.cached, most)))
            stages.append(StageForecast(name, cost.seconds(tasks), memory, int(cost.stored)))
            stored, peak = stored + cost.stored, max(peak, stored + cost.stored + cost.working)
        else:
            stages.append(StageForecast(name, None, memory, None))
    return Forecast(size, cores, stages, least_memory(size, settings, workers), int(peak))


def _costs(size: Size, settings: Settings) -> dict[str, Work]:
    cells = size.cells
    whole = (size.entries + 40 * cells) * holds_all(cells, size.entries)
    written = 8 * (whole + size.chosen_entries(settings)) + 4 * cells * size.dims(settings)
    of_stages = {stage.name: stage.work(size, settings) for stage in graph.requested(settings)}
    return {
        # The hash. An input that is not read in place is usually compressed.
        START: Work(3e-9 * size.entries * (1 if size.is_in_place else 0.2), 1.2, 0.02),
        **{name: work for name, work in of_stages.items() if work},
        WRITING: Work(1.5e-8 * whole + 5e-6 * cells, 0.6, 0.58, written),
    }
