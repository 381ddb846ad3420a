"""The compare stage: genes and shares between conditions, with samples as the replicates."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cellsne.analysis.composition import ShareTests, compare_shares
from cellsne.analysis.design import Design, Model
from cellsne.analysis.differential import LEAST_COUNTS, GeneTests, compare_genes, library_version
from cellsne.core.groups import Groups
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.readers.dataset import listed
from cellsne.settings import Settings
from cellsne.stages import pseudobulk
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results, Stage
from cellsne.stages.pseudobulk import Pseudobulk
from cellsne.stages.published import in_words


@dataclass(frozen=True)
class Tested:
    """One group whose genes were tested."""

    group: int
    samples: int
    conditions: list[str]


@dataclass(frozen=True)
class Compared:
    # The control first, and each sample's place among them.
    levels: list[str]
    of_samples: list[int]
    # The samples whose shares were tested, and the conditions that were set against the control.
    samples: list[int]
    conditions: list[str]
    shares: ShareTests
    # These two go side by side.
    tested: list[Tested]
    genes: Sequence[GeneTests] | None
    # Why a group's genes were not tested, by its name.
    skipped: dict[str, str]
    # PyDESeq2's.
    version: str | None


def read_design(columns: Columns, keep: np.ndarray, samples: Groups, settings: Settings) -> Design:
    """The design of a comparison, from the kept cells' columns and their `samples`."""
    by, paired = str(settings.compare_by), settings.compare_paired
    table = columns.read("by", [by])
    for flag, names in (
        ("paired", [paired] if paired else []),
        ("covariates", settings.compare_covariates),
    ):
        if by in names:
            raise InputError(
                f'The design is confounded: "{by}" is both --by and --{flag}.', "Name it once."
            )
        table = table.assign(**dict(columns.read(flag, names).items())) if names else table
    return Design.of(table[keep], samples, by, settings.compare_control, paired)


def _compute(context: Context) -> Compared:
    runner, settings, pools = context.runner, context.settings, context[pseudobulk.STAGE]
    assert context.columns is not None
    keep, samples = context.kept.cell_mask(), pools.samples.to_groups()
    design = read_design(
        context.columns, keep, Groups(samples.codes[keep], samples.names), settings
    )
    cells, totals, least = pools.sizes.cells, pools.sizes.totals, settings.compare_min_cells
    whole = design.model(totals >= least)
    _tell_of_unused(design, whole, int(keep.sum() - totals.sum()), settings)
    shares = runner.once("composition", compare_shares, cells, totals, whole)

    names, models, skipped = pools.groups.to_groups().names, {}, {}
    for group, name in enumerate(names if settings.compare_genes else ()):
        try:
            models[group] = design.model(cells[:, group] >= least)
        except InputError as error:
            skipped[name] = (
                f"Counting the samples with at least {least} of its cells: {error.cause}"
            )
    genes = runner.map("genes", _test, len(models), pools, [*models.items()]) if models else None
    for group, found in zip(models, genes or (), strict=True):
        if not len(found.genes):
            skipped[names[group]] = f"Too few genes have {LEAST_COUNTS} counts in it."
    for name, reason in skipped.items():
        warn(f"The genes of the group {name} are not tested. {reason}")
    return Compared(
        levels=design.levels,
        of_samples=design.table[design.by].cat.codes.tolist(),
        samples=whole.samples.tolist(),
        conditions=whole.conditions,
        shares=shares,
        tested=[Tested(group, len(m.samples), m.conditions) for group, m in models.items()],
        genes=genes,
        skipped=skipped,
        version=library_version() if models else None,
    )


def _tell_of_unused(design: Design, model: Model, without_sample: int, settings: Settings) -> None:
    if settings.compare_control is None:
        note = f"The control is {design.levels[0]}. --control names another."
        logging.getLogger("cellsne").info(note)
    if without_sample:
        warn(f"{without_sample:,} kept cells have no sample, and are left out.")
    if len(unused := design.table.index.delete(model.samples)):
        partner = ", no partner" * bool(design.paired)
        warn(
            f"These samples are left out, having under {settings.compare_min_cells} cells{partner} "
            f"or no replicate: {listed(unused)}."
        )


def _test(index: int, pools: Pseudobulk, models: list[tuple[int, Model]]) -> GeneTests:
    group, model = models[index]
    return compare_genes(pools.sums(group), model)


def _columns(settings: Settings) -> list[str]:
    named = [settings.compare_by, settings.compare_paired, *settings.compare_covariates]
    return list(dict.fromkeys(filter(None, named)))


def _methods(run: Results) -> Iterator[str]:
    found, settings = run[STAGE], run.settings
    others = [f'"{name}"' for name in _columns(settings)[1:]]
    adjusted = f", adjusting for {in_words(others)}" if others else ""
    yield (
        f"{in_words(found.conditions)} {'was' if len(found.conditions) == 1 else 'were'} compared "
        f"with {found.levels[0]} in {len(found.samples)} samples, which served as the "
        f"replicates{adjusted}."
    )
    if found.version:
        yield (
            f"Counts were summed within each sample and group of at least "
            f"{settings.compare_min_cells} cells, and genes with at least {LEAST_COUNTS} counts "
            f"were tested by PyDESeq2 {found.version} (Wald test)."
        )
    yield (
        "The logit of each group's share of a sample was tested by a moderated t-test. P-values "
        "were adjusted by the Benjamini-Hochberg method."
    )


STAGE: Stage[Compared] = Stage(
    name="compare",
    version=1,
    result=Compared,
    compute=_compute,
    reads=(pseudobulk.STAGE,),
    settings=(
        "compare_by",
        "compare_control",
        "compare_paired",
        "compare_covariates",
        "compare_min_cells",
    ),
    columns=_columns,
    # PyDESeq2 keeps about twenty tables of samples by genes. This allows for 50 samples.
    memory=lambda size, settings: MemoryEstimate(60 * size.input_cells, 8000 * size.genes),
    methods=_methods,
)
