"""The memory budget, and how many tasks it allows at once."""

from dataclasses import dataclass

from cellsne.core.machine import usable_cores, usable_memory
from cellsne.settings.execution import ExecutionSettings, parse_size

MIB = 2**20
# The interpreter, the libraries and the compiled kernels, in each process.
BASE = 400 * MIB


@dataclass(frozen=True)
class MemoryEstimate:
    """Bytes that a stage needs once, and bytes for each task that runs."""

    shared: int = 0
    task: int = 0

    def total(self, tasks: int = 1) -> int:
        return BASE + self.shared + tasks * self.task

    def tasks_within(self, budget: int | None, threads: int) -> int:
        if budget is None or not self.task:
            return threads
        return max(min((budget - self.total(0)) // self.task, threads), 1)


def budget(settings: ExecutionSettings, workers: int = 0) -> int:
    """Less the `BASE` of each of the `workers` that share the machine."""
    whole = usable_memory() if settings.memory is None else parse_size(settings.memory, "memory")
    return whole - workers * BASE


def all_threads(settings: ExecutionSettings, workers: int) -> int:
    """The threads in use on one machine. With `workers`, --threads is for each of them."""
    return (workers or 1) * settings.threads if settings.threads else usable_cores()


def spare_processes(settings: ExecutionSettings, each_bytes: int) -> int:
    """How many further processes a run on threads may start for a while.

    None under --memory, which its stages may fill, and else no more than an eighth of the memory.
    """
    if settings.memory is not None or settings.workers or settings.scheduler:
        return 0
    cores = min(all_threads(settings, 0), usable_cores())
    return min(cores - 1, usable_memory() // 8 // each_bytes)
