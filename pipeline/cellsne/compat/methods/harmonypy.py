"""Batch correction by the library harmonypy, as releases 0.2 and 0.3 made it."""

import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version

import numpy as np

from cellsne.core.blocks import Runner, Workspace
from cellsne.core.records import Rows
from cellsne.errors import InputError
from cellsne.preprocess.harmony.fit import CELLS_A_CLUSTER, MOST_CLUSTERS

MOST_ROUNDS = 10


class AllRows(Rows):
    offsets: np.ndarray  # where each block of the pca stage begins


def require_library() -> None:
    """Demands harmonypy 2.1 or later, whose result does not depend on the threads."""
    try:
        found = tuple(int(part) for part in version("harmonypy").split(".")[:2])
    except PackageNotFoundError:
        found = ()
    if found < (2, 1):
        raise InputError(
            "--batch-method harmonypy needs harmonypy 2.1 or later, which is not installed.",
            'Run `pip install "harmonypy>=2.1"`, or leave --batch-method out.',
        )


def correct(
    runner: Runner,
    blocks: Sequence[Rows],
    labels: Mapping[str, np.ndarray],
    theta: float,
    seed: int,
) -> Sequence[Rows]:
    """`labels` has, for each key, the number of each cell's batch."""
    require_library()
    whole = runner.run_exclusive("correct", _correct, blocks, labels, theta, seed)
    return runner.map("blocks", _cut, len(blocks), whole)


def _correct(
    workspace: Workspace,
    blocks: Sequence[Rows],
    labels: Mapping[str, np.ndarray],
    theta: float,
    seed: int,
) -> AllRows:
    from harmonypy import run_harmony

    parts = [block.x for block in blocks]
    offsets = np.cumsum([0, *map(len, parts)])
    x = np.concatenate(parts)
    del parts
    varying = {key: codes for key, codes in labels.items() if codes.any()}
    with _log_as_progress(workspace):
        fit = run_harmony(
            # Cells go in columns, which is how a square matrix would be read in any case.
            x.T,
            varying,
            list(varying),
            theta=theta,
            nclust=min(max(round(len(x) / CELLS_A_CLUSTER), 2), MOST_CLUSTERS),
            random_state=seed % 2**31,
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
