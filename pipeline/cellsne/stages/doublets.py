"""The doublets stage: a score and a call for each kept cell, within its own sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.analysis.scrublet import (
    FEWEST_CELLS,
    MOST_CELLS,
    doublet_scores,
    missed_doublets,
    threshold,
)
from cellsne.core.records import Record
from cellsne.core.shuffle import Shuffle
from cellsne.core.sparse import Csr
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.settings import Settings
from cellsne.stages import filter
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts import cell_samples
from cellsne.stages.parts.doublet_pools import (
    InFile,
    PooledRows,
    Pools,
    by_pool,
    deal,
    pools_in_files,
)
from cellsne.stages.published import Work
from cellsne.store.hashing import hash_array, hash_json

_COLUMNS = ("doublet_score", "predicted_doublet")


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
    # Referred to here so that they are kept for a run with a longer sheet.
    of_pools: Sequence[Calls] = ()


def _compute(context: Context) -> Doublets:
    runner, settings = context.runner, context.settings
    source, filtered = context.source, context.kept
    if filtered.transform != "log1p":
        raise InputError(
            "--doublets adds up the counts of cells, and these values are not taken as counts.",
            "Point --layer at the counts, or leave --doublets out.",
        )
    pools = runner.once("dealt", deal, source, filtered, context.columns, settings)
    parts, lasting = _score_pools(context, pools)
    calls = runner.once("calls", _collect, parts, pools)
    scored = int(np.isfinite(calls.score).sum())
    if scored < filtered.cells:
        warn(
            f"{filtered.cells - scored:,} cells get no doublet score, and are kept: their samples "
            f"have under {FEWEST_CELLS} cells, or no variable genes."
        )
    _warn_of_high_thresholds(parts, settings.doublet_rate)
    return Doublets(calls, int(pools.samples), scored, int(calls.is_doublet.sum()), lasting)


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


def _score_pools(context: Context, pools: Pools) -> tuple[list[Calls], list[Calls]]:
    """The calls of every pool, and those among them that a run with more samples can take over."""
    runner, source, settings = context.runner, context.source, context.settings
    in_files = pools_in_files(source, pools) if settings.doublet_seeds == "sample" else []
    streams, given = pools.stream.tolist(), (settings.doublet_rate, settings.seed)
    keys = [
        hash_json(
            [STAGE.version, each.part.key, hash_array(each.mask(pools)), streams[each.pool], *given]
        )
        for each in in_files
    ]
    blocks = runner.map_keyed("pool", keys, _score_in_file, in_files, pools, *given)
    lasting = {each.pool: Calls.of(own) for each, [own] in zip(in_files, blocks, strict=True)}
    calls = dict(lasting)
    if others := [pool for pool in range(len(streams)) if pool not in calls]:
        routed, own_streams = by_pool(runner, source, pools, others), [streams[n] for n in others]
        scored = runner.map(
            "scores", _score_routed, len(others), routed, source.shape[1], own_streams, *given
        )
        calls |= zip(others, scored, strict=True)
    return [calls[pool] for pool in sorted(calls)], list(lasting.values())


def _score_in_file(
    index: int, in_files: list[InFile], pools: Pools, rate: float, seed: int
) -> Iterator[Calls]:
    own = in_files[index]
    yield _score(own.counts(pools), own.part.shape[1], rate, [seed, int(pools.stream[own.pool])])


def _score_routed(
    index: int, routed: Shuffle[PooledRows], genes: int, streams: list[int], rate: float, seed: int
) -> Calls:
    return _score(routed.received(index).to_csr(), genes, rate, [seed, streams[index]])


def _score(counts: Csr, genes: int, rate: float, seed: list[int]) -> Calls:
    scores = doublet_scores(counts, genes, rate, np.random.default_rng(seed))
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
    settings=("doublet_rate", "doublet_seeds", *cell_samples.SETTINGS, "seed"),
    ignores=cell_samples.ignored,
    columns=cell_samples.sample_columns,
    reads_input=True,
    applies=lambda settings: settings.doublets != "off",
    memory=_memory,
    obs=_obs,
    obs_names=lambda settings: _COLUMNS,
    methods=_methods,
    work=lambda size, settings: Work(1.7e-4 * size.cells, 0.3, 0.02, 18 * size.input_cells),
)
