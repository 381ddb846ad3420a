"""The harmony stage: the representation, with the differences between batches taken out."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version

import numpy as np

from cellsne.core.blocks import Workspace
from cellsne.core.records import Rows
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.settings import Settings
from cellsne.stages import normalize, pca
from cellsne.stages.contract import Context, Results, Stage
from cellsne.stages.filtered_counts import Batches
from cellsne.stages.published import Entries, Wanted, read_ahead

# Harmony's own rule: a cluster for every 30 cells, and at most 100.
CELLS_A_CLUSTER = 30
MOST_CLUSTERS = 100
MOST_ROUNDS = 10


class AllRows(Rows):
    offsets: np.ndarray  # where each block of the pca stage begins


@dataclass(frozen=True)
class Corrected:
    # Cut as the pca stage's is.
    representation: Sequence[Rows]
    batches: int


def applies(settings: Settings) -> bool:
    return settings.batch_key is not None and settings.harmony


def require_library() -> None:
    """From 2.1 on, harmonypy gives the same result on any number of threads."""
    try:
        found = tuple(int(part) for part in version("harmonypy").split(".")[:2])
    except PackageNotFoundError:
        found = ()
    if found < (2, 1):
        raise InputError(
            "Batch correction needs harmonypy 2.1 or later, which is not installed.",
            'Run `pip install "harmonypy>=2.1"`, or add --no-harmony to use the batches for the '
            "choice of genes alone.",
        )


def _compute(context: Context) -> Corrected:
    runner, settings = context.runner, context.settings
    blocks, batches = context[pca.STAGE].representation, context[normalize.STAGE].batches
    assert batches is not None
    count = len(batches.all_sizes)
    if count == 1:
        keys = normalize.quoted(settings.batch_key)
        warn(f"All kept cells have the same {keys}, so Harmony changes nothing.")
        return Corrected(blocks, count)
    require_library()
    whole = runner.run_exclusive("correct", _correct, blocks, batches, settings)
    return Corrected(runner.map("blocks", _cut, len(blocks), whole), count)


def _correct(
    workspace: Workspace, blocks: Sequence[Rows], batches: Batches, settings: Settings
) -> AllRows:
    from harmonypy import run_harmony

    parts = [block.x for block in blocks]
    offsets = np.cumsum([0, *map(len, parts)])
    x = np.concatenate(parts)
    del parts
    labels = normalize.batch_labels(batches, settings)
    varying = {key: codes for key, codes in labels.items() if codes.any()}
    with _log_as_progress(workspace):
        fit = run_harmony(
            # Cells go in columns, which is how a square matrix would be read in any case.
            x.T,
            varying,
            list(varying),
            theta=settings.harmony_theta,
            nclust=min(max(round(len(x) / CELLS_A_CLUSTER), 2), MOST_CLUSTERS),
            random_state=settings.seed % 2**31,
            ncores=workspace.threads,
            max_iter_harmony=MOST_ROUNDS,
            verbose=True,
        )
    corrected = np.ascontiguousarray(fit.Z_corr, np.float32)
    if not np.isfinite(corrected).all():
        raise InputError(
            "Harmony found no finite correction for these cells.",
            "Lower --harmony-theta, or add --no-harmony.",
        )
    return AllRows(x=corrected, offsets=offsets)


@contextmanager
def _log_as_progress(workspace: Workspace) -> Iterator[None]:
    """harmonypy holds the GIL except while it logs, so it is left to log, and is silenced here.

    Each line then lets Ctrl-C through, and lets a worker's other threads show that it is alive.
    """
    thread, rounds = threading.get_ident(), 0

    def intercept(record: logging.LogRecord) -> bool:
        nonlocal rounds
        if threading.get_ident() != thread or record.levelno > logging.INFO:
            return True
        workspace.advance(rounds, MOST_ROUNDS)
        rounds += record.getMessage().startswith("Iteration")
        return False

    log = logging.getLogger("harmonypy")
    log.addFilter(intercept)
    try:
        yield
    finally:
        log.removeFilter(intercept)


def _cut(index: int, whole: AllRows) -> Rows:
    start, stop = whole.rows(index, index + 2).offsets
    return Rows(x=whole.rows(int(start), int(stop)).x)


def _entries(run: Results, wanted: Wanted) -> Entries:
    blocks = read_ahead(run[STAGE].representation, run.settings.threads)
    return Entries(obsm={f"{pca.obsm_key(run.settings)}_harmony": blocks})


def _methods(run: Results) -> Iterator[str]:
    yield (
        f"These were corrected for {normalize.quoted(run.settings.batch_key)} "
        f"({run[STAGE].batches} batches) with Harmony (θ = {run.settings.harmony_theta:g})."
    )


STAGE: Stage[Corrected] = Stage(
    name="harmony",
    version=1,
    result=Corrected,
    compute=_compute,
    applies=applies,
    summary=lambda corrected: [f"aligned {corrected.batches} batches with Harmony"],
    reads=(pca.STAGE,),
    settings=("harmony", "harmony_theta", "seed"),
    check=lambda settings: require_library(),
    memory=lambda size, settings: MemoryEstimate((1400 + 20 * size.dims(settings)) * size.cells),
    role="representation",
    entries=_entries,
    methods=_methods,
)
