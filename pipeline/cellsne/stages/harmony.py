"""The harmony stage: the representation, with the differences between batches taken out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cellsne.compat.methods import harmonypy
from cellsne.core.blocks import Workspace
from cellsne.core.records import Rows
from cellsne.errors import warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.harmony import fit
from cellsne.quality.correction import Effect, measure_effect
from cellsne.settings import Settings
from cellsne.stages import normalize, pca
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts.filtered_counts import Batches
from cellsne.stages.published import Entries, Wanted, Work, read_ahead


@dataclass(frozen=True)
class Corrected:
    # Cut as the pca stage's is.
    representation: Sequence[Rows]
    batches: int
    # None with one batch, and in a run of a release before 0.4.
    effect: Effect | None = None


def _compute(context: Context) -> Corrected:
    runner, settings = context.runner, context.settings
    blocks, batches = context[pca.STAGE].representation, context[normalize.STAGE].batches
    assert batches is not None
    count, given = len(batches.all_sizes), (settings.harmony_theta, settings.seed)
    if count == 1:
        keys = normalize.quoted(settings.batch_key)
        warn(f"All kept cells have the same {keys}, so Harmony changes nothing.")
        return Corrected(blocks, count)
    if settings.batch_method == "harmonypy":
        labels = normalize.batch_labels(batches, settings)
        corrected = harmonypy.correct(runner, blocks, labels, *given)
    else:
        design = runner.once("design", _design, blocks, batches, settings)
        corrected = fit.correct(runner, blocks, design, *given)
    effect = runner.run_exclusive("effect", _effect, blocks, corrected, batches)
    return Corrected(corrected, count, effect)


def _design(blocks: Sequence[Rows], batches: Batches, settings: Settings) -> fit.Design:
    return fit.design_of(blocks, list(normalize.batch_labels(batches, settings).values()))


def _effect(
    workspace: Workspace, before: Sequence[Rows], after: Sequence[Rows], batches: Batches
) -> Effect:
    return measure_effect(before, after, batches.labels, workspace.threads)


def _check(settings: Settings) -> None:
    if settings.batch_method == "harmonypy":
        harmonypy.require_library()


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """Ours holds the cells of a small run, and tables for a few hundred batches."""
    dims = size.dims(settings)
    if settings.batch_method == "harmonypy":
        return MemoryEstimate((1400 + 20 * dims) * size.cells)
    held = min(size.cells, fit.ONE_TASK_UP_TO)
    return MemoryEstimate(30 * size.cells + 40 * dims * held, 400 * dims * min(held, 3000))


def _entries(run: Results, wanted: Wanted) -> Entries:
    blocks = read_ahead(run[STAGE].representation, run.settings.threads)
    return Entries(obsm={f"{pca.obsm_key(run.settings)}_harmony": blocks})


def _methods(run: Results) -> Iterator[str]:
    settings = run.settings
    how = "with offsets shrunk as in a random-effects model"
    yield (
        f"These were corrected for {normalize.quoted(settings.batch_key)} ({run[STAGE].batches} "
        f"batches) by Harmony (θ = {settings.harmony_theta:g}), "
        f"{'in harmonypy' if settings.batch_method == 'harmonypy' else how}."
    )


def _work(size: Size, settings: Settings) -> Work | None:
    values = size.cells * size.dims(settings)
    work = Work(1.8e-7 * values, 0.5, 0.1, 4 * values, 4 * values * fit.MOST_ROUNDS)
    return None if settings.batch_method == "harmonypy" else work


STAGE: Stage[Corrected] = Stage(
    name="harmony",
    version=1,
    result=Corrected,
    compute=_compute,
    applies=lambda settings: settings.batch_key is not None and settings.harmony,
    reads=(pca.STAGE,),
    settings=("harmony", "batch_method", "harmony_theta", "seed"),
    check=_check,
    memory=_memory,
    role="representation",
    summary=lambda corrected: [f"aligned {corrected.batches} batches with Harmony"],
    entries=_entries,
    methods=_methods,
    work=_work,
)
