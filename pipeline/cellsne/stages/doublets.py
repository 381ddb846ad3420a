"""The doublets stage: a score and a call for each kept cell, within its own sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.analysis.scrublet import FEWEST_CELLS, doublet_scores, missed_doublets, threshold
from cellsne.core.records import Record
from cellsne.core.shuffle import Sent, Shuffle, shuffle
from cellsne.core.sparse import Csr, narrow
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages import filter
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.filtered_counts import FilteredCounts

# A larger sample is dealt at random into pools, so that no task holds more cells.
MOST_CELLS = 20_000
_COLUMNS = ("doublet_score", "predicted_doublet")


class Pools(Record):
    pool: np.ndarray  # of each cell of the input, or -1
    samples: np.ndarray  # how many there are


class PooledRows(Sent):
    """A block's kept cells, sorted by pool."""

    lengths: np.ndarray
    indices: np.ndarray
    data: np.ndarray


class Calls(Record):
    """For the cells of a pool, or for all those of the input. A cell without a score has NaN."""

    score: np.ndarray
    is_doublet: np.ndarray


@dataclass(frozen=True)
class Doublets:
    calls: Calls
    samples: int
    scored: int
    called: int


def _compute(context: Context) -> Doublets:
    runner, settings = context.runner, context.settings
    source, filtered = context.source, context.kept
    if filtered.transform != "log1p":
        raise InputError(
            "--doublets adds up the counts of cells, and these values are not taken as counts.",
            "Point --layer at the counts, or leave --doublets out.",
        )
    pools = runner.once("pools", _deal, source, filtered, context.columns, settings.seed)
    count, kept = int(pools.pool.max()) + 1, FilteredCounts(source, filtered)
    given = source.shape[1], settings.doublet_rate, settings.seed
    blocks = runner.map("pooled", _shuffle, source.n_blocks, kept, pools, count)
    routed = shuffle(runner, blocks, "lengths", "indices", "data")
    parts = runner.map("scores", _score, count, routed, *given)
    calls = runner.once("calls", _collect, parts, pools)
    scored = int(np.isfinite(calls.score).sum())
    if scored < filtered.cells:
        warn(
            f"{filtered.cells - scored:,} cells get no doublet score, and are kept: their samples "
            f"have under {FEWEST_CELLS} cells, or no variable genes."
        )
    _warn_of_high_thresholds(parts, settings.doublet_rate)
    return Doublets(calls, int(pools.samples), scored, int(calls.is_doublet.sum()))


def _warn_of_high_thresholds(parts: Sequence[Calls], rate: float) -> None:
    found = (missed_doublets(part.score, part.is_doublet, rate) for part in parts)
    if lower := [each for each in found if each is not None]:
        where = f" in {len(lower):,} of {len(parts):,} samples" if len(parts) > 1 else ""
        warn(
            f"The threshold for doublets may be too high{where}: many cells score above "
            f"{min(lower):.2f}, and hardly any is called. Colour the map by doublet_score. To drop "
            f"them, give this run's folder as the input, with --subset "
            f"'doublet_score<={np.ceil(100 * min(lower)) / 100:g}' and a new --out."
        )


def _sample_columns(settings: Settings) -> tuple[str, ...]:
    return as_tuple(settings.sample_key or settings.batch_key)


def _deal(source: Source, filtered: filter.Filtered, columns: Columns | None, seed: int) -> Pools:
    """The input's own column "sample" names its files, which no doublet spans."""
    obs, rows = source.obs(), np.flatnonzero(filtered.cell_mask())
    labels = [obs["sample"]] if "sample" in obs else []
    if columns is not None:
        labels += [column for _, column in columns.read("sample_key", columns.declared).items()]
    sample = np.zeros(len(rows), np.int64)
    for column in labels:
        codes = column.factorize()[0][rows] + 1
        sample = np.unique(sample * (codes.max() + 1) + codes, return_inverse=True)[1]
    sizes = np.bincount(sample)
    if len(sizes) > 1 and sizes.max() < FEWEST_CELLS:
        raise InputError(
            f"--doublets: none of the {len(sizes):,} samples has {FEWEST_CELLS} cells.",
            f"Samples are told by {', '.join(str(column.name) for column in labels)}. Name the "
            "column of capture runs with --sample-key, or leave --doublets out.",
        )
    shuffled = np.random.default_rng(seed).permutation(len(rows))
    order = shuffled[np.argsort(sample[shuffled], kind="stable")]
    counts = -(-sizes // MOST_CELLS)
    pool, own = np.full(len(obs), -1, np.int32), sample[order]
    pool[rows[order]] = (np.cumsum(counts) - counts)[own] + np.arange(len(rows)) % counts[own]
    return Pools(pool=pool, samples=np.array(len(sizes)))


def _shuffle(index: int, kept: FilteredCounts, pools: Pools, count: int) -> PooledRows:
    pool = pools.rows(*kept.source.span(index)).pool
    order = np.argsort(pool, kind="stable")[np.count_nonzero(pool < 0) :]
    rows = Csr.of(kept.block(index)[0].to_scipy(kept.source.shape[1])[order])
    first = np.searchsorted(pool[order], np.arange(count + 1))
    return PooledRows(
        first=np.c_[first, rows.indptr[first], rows.indptr[first]],
        lengths=np.diff(rows.indptr),
        indices=narrow(rows.indices),
        data=narrow(rows.data),
    )


def _score(pool: int, routed: Shuffle[PooledRows], genes: int, rate: float, seed: int) -> Calls:
    rows = routed.received(pool)
    counts = Csr(np.append(0, np.cumsum(rows.lengths)), rows.indices, rows.data).widened()
    scores = doublet_scores(counts, genes, rate, np.random.default_rng([seed, pool]))
    if scores is None:
        cells = len(counts.indptr) - 1
        return Calls(score=np.full(cells, np.nan), is_doublet=np.zeros(cells, bool))
    return Calls(score=scores.observed, is_doublet=scores.observed > threshold(scores, rate))


def _collect(parts: Sequence[Calls], pools: Pools) -> Calls:
    pool = pools.pool
    order = np.argsort(pool, kind="stable")[np.count_nonzero(pool < 0) :]
    score, is_doublet = np.full(len(pool), np.nan), np.zeros(len(pool), bool)
    score[order] = np.concatenate([part.score for part in parts])
    is_doublet[order] = np.concatenate([part.is_doublet for part in parts])
    return Calls(score=score, is_doublet=is_doublet)


def _summary(found: Doublets) -> Iterator[str]:
    where = f", in {found.samples:,} samples" if found.samples > 1 else ""
    yield f"{found.called:,} of {found.scored:,} cells look like doublets{where}"


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """A pool's counts are held twice as they are stacked, and then beside those of its genes."""
    pool = int(min(size.cells, MOST_CELLS) * size.nonzeros)
    return MemoryEstimate(100 * size.input_cells, 20 * pool + 150 * 2**20)


def _obs(run: Results) -> dict[str, np.ndarray]:
    calls, keep = run[STAGE].calls, run.kept.cell_mask()
    return dict(zip(_COLUMNS, (calls.score[keep], calls.is_doublet[keep]), strict=True))


def _methods(run: Results) -> Iterator[str]:
    fate = "among those removed" if run.settings.doublets == "remove" else "kept"
    yield (
        f"Scrublet's method, at an expected rate of {run.settings.doublet_rate:g} in each "
        f"sample, called {run[STAGE].called:,} doublets, which were {fate}."
    )


STAGE: Stage[Doublets] = Stage(
    name="doublets",
    version=1,
    result=Doublets,
    compute=_compute,
    summary=_summary,
    reads=(filter.STAGE,),
    settings=("doublet_rate", "sample_key", "batch_key", "seed"),
    ignores=lambda settings: ("batch_key",) if settings.sample_key else (),
    columns=_sample_columns,
    reads_input=True,
    applies=lambda settings: settings.doublets != "off",
    memory=_memory,
    obs=_obs,
    obs_names=lambda settings: _COLUMNS,
    methods=_methods,
)
