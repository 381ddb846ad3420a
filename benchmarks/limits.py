"""How close the kernels come to this machine's limits, and what does not run in parallel.

python -m benchmarks.limits [--cells 100000]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from benchmarks.inputs import matrix
from benchmarks.measure import THREADS, WORK, print_table
from cellsne.core.blocks import InMemory
from cellsne.core.thread_team import ThreadTeam
from cellsne.embedding.tsne import fit, plan
from cellsne.embedding.tsne.barnes_hut import BarnesHut
from cellsne.embedding.tsne.embed import CHECKPOINT_EVERY
from cellsne.embedding.tsne.optimizer import Optimizer
from cellsne.kernels._jit import lean_kernel
from cellsne.kernels.team import new_job
from cellsne.kernels.tsne import descent, repulsion, tree
from cellsne.kernels.vector.memory import column, read_lanes
from cellsne.kernels.vector.simd import LANES, multiply_add, spread, total
from cellsne.neighbors import nearest
from cellsne.settings.mapping import MapSettings
from cellsne.store.checkpoints import Checkpoints
from cellsne.store.storage import open_storage

# Additions, multiplications and the one division, in 2-D; and the bytes of an edge.
PAIR_FLOPS, EDGE_FLOPS, EDGE_BYTES = 13, 11, 6


@lean_kernel
def _arithmetic(rounds: int, x: np.ndarray) -> float:
    """Six independent chains of fused multiply-adds."""
    a, b, c, d, e, f = (
        spread(x[0]),
        spread(x[1]),
        spread(x[2]),
        spread(x[3]),
        spread(x[4]),
        spread(x[5]),
    )
    k = read_lanes(x, 0)
    for _ in range(rounds):
        a, b, c = multiply_add(a, k, k), multiply_add(b, k, k), multiply_add(c, k, k)
        d, e, f = multiply_add(d, k, k), multiply_add(e, k, k), multiply_add(f, k, k)
    return total(a + b + c + d + e + f)


@lean_kernel
def _stream(x: np.ndarray) -> float:
    summed = spread(0.0)
    for i in range(0, len(x), LANES):
        summed += read_lanes(x, i)
    return total(summed)


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def on_all_threads(work: Callable[[int], object]) -> float:
    with ThreadPoolExecutor(THREADS) as pool:
        return seconds(lambda: list(pool.map(work, range(THREADS))))


class Recording(ThreadTeam):
    """Keeps the last call of each kernel, and the time spent in them all."""

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self.calls: dict[Callable, tuple] = {}
        self.inside = 0.0

    def start(self, kernel, phase_sizes, *args, scratch=()):
        self.calls[kernel] = phase_sizes, (*scratch[0], *args) if scratch else args
        call = super().start(kernel, phase_sizes, *args, scratch=scratch)

        def timed() -> None:
            began = time.perf_counter()
            call()
            self.inside += time.perf_counter() - began

        return timed

    def one_task(self, kernel: Callable, phase: int, task: int) -> float:
        """The time of one task of the last call: a job whose only ticket stands for it."""

        def alone() -> None:
            job = new_job([0] * phase + [1])
            job.first_ticket[: phase + 1] = -task
            kernel(job, *self.calls[kernel][1])

        return seconds(alone, 3)


def shares_of_peak(x: np.ndarray, step: tuple, edges: int) -> Iterator[tuple]:
    rounds, memory = 20_000_000, np.ones((THREADS, 2**27), np.float32)
    values = np.linspace(0.1, 0.9, LANES, dtype=np.float32)
    peak = THREADS * rounds * 12 * LANES / on_all_threads(lambda _: _arithmetic(rounds, values))
    bandwidth = memory.nbytes / on_all_threads(lambda thread: _stream(memory[thread]))

    def row(name: str, flops: float, traffic: float | None = None) -> tuple:
        moved = (f"{traffic / 1e9:.0f}", f"{traffic / bandwidth:.0%}") if traffic else (None, None)
        return name, f"{flops / 1e9:.0f}", f"{flops / peak:.0%}", *moved

    yield row("the machine: fused multiply-adds, and reading 1 GiB", peak, bandwidth)
    with ThreadTeam(THREADS) as team:
        rate = edges / seconds(lambda: team.run(descent.attract, step[0], *step[1]), 20)
        yield row("attraction", EDGE_FLOPS * rate, EDGE_BYTES * rate)
        points, force = column(20_000, 2), column(20_000, 2)
        points["value"][:20_000] = x[:20_000, :2]
        direct = partial(BarnesHut(20_000, 2, 0, None, team), points, force)
        yield row("near-field repulsion, alone (θ = 0)", PAIR_FLOPS * 20_000**2 / seconds(direct))
    search = partial(nearest, x, x[:4096], 90, threads=THREADS)
    yield row("neighbour scan with selection, alone", 3 * x.size * 4096 / seconds(search))


def serial_shares(optimizer: Optimizer, team: Recording) -> Iterator[tuple]:
    steps, team.inside = CHECKPOINT_EVERY, 0
    whole = seconds(partial(optimizer.advance, steps), 1) / steps
    yield "a whole step on one thread", f"{whole * 1e3:.2f}", None

    def row(name: str, time: float) -> tuple:
        return name, f"{time * 1e3:.3f}", f"{time / whole:.2%}"

    yield row("serial: regions, reductions and Python", whole - team.inside / steps)
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        checkpoints = Checkpoints(open_storage(folder), "checkpoints")
        saving = seconds(lambda: checkpoints.save(optimizer.step, optimizer.state()), 1)
    yield row("serial: a checkpoint, over its steps", saving / steps)
    (roots,), _ = team.calls[repulsion.repel]
    longest = max(team.one_task(repulsion.repel, 0, root) for root in range(roots))
    yield row(f"the longest of {roots} repulsion tasks", longest)
    # Last, because it leaves the tree unusable.
    offsets = team.one_task(tree.build, tree.COUNT_UP, 0)
    yield row("serial: the sort's offsets, when the tree is grown", offsets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100_000)
    x, settings = (
        np.load(matrix(f"simulated-{parser.parse_args().cells}")),
        MapSettings(preset="classic"),
    )
    joint = fit.affinities_of(x, settings, THREADS)
    start = fit.find_start(InMemory(), fit.as_rows(x), len(x), settings).positions
    with Recording(1) as team:
        optimizer = Optimizer(joint, start, plan.method(settings, len(x)), team)
        optimizer.advance(500)
        header = "part of a late step", "ms", "share"
        print_table(f"Serial share, {len(x):,} cells", header, serial_shares(optimizer, team))
    held = team.calls[descent.attract][1][0]
    edges = int((held.stop - held.start).sum())
    header = "work", "GFLOP/s", "of peak", "GB/s", "of peak"
    print_table("Share of peak", header, shares_of_peak(x, team.calls[descent.attract], edges))
    one, two = (seconds(partial(fit.fit_map, x, settings, threads=n), 2) for n in (1, 2))
    header = "one thread, s", "two threads, s", "ratio"
    print_table("PCs → map", header, [(f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")])


if __name__ == "__main__":
    main()
