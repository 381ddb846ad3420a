"""The steps of a study that follow a run: suggesting names, and comparing conditions."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cellsne.analysis.differential import library_version
from cellsne.analysis.known_genes import blood_markers
from cellsne.core.groups import CLUSTER, LABEL, TSNE_CLUSTER
from cellsne.core.locations import redact
from cellsne.engine.analyses import add_analysis
from cellsne.engine.driver import Driver
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError
from cellsne.outputs import update_outputs
from cellsne.preprocess.named_sets import NamedSets, as_terms, read_sets
from cellsne.readers.names.gene_names import GeneNames
from cellsne.results.comparison import write_comparison
from cellsne.results.distinctive import distinctive_genes, require_genes
from cellsne.stages import compare, pseudobulk, suggest
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Results
from cellsne.stages.parts.grouping import checked_groups
from cellsne.store.manifest import OWN_NAMES, REPORT
from cellsne.store.storage import Storage, open_storage

BLOOD = "blood"


def comparison_settings(
    by: str,
    sample: str | Sequence[str],
    control: object,
    paired: str | None,
    covariates: str | Sequence[str],
    groups: str | None,
    min_cells: int,
    genes: bool,
) -> dict[str, Any]:
    """The arguments of a comparison as a run records them."""
    if not isinstance(min_cells, int) or min_cells < 1:
        raise InputError(f"--min-cells cannot be {min_cells!r}.", "Give 1 or more.")
    return {
        "compare_by": by,
        "compare_sample": sample or (),
        "compare_control": None if control is None else str(control),
        "compare_paired": paired,
        "compare_covariates": covariates or (),
        "compare_groups": groups,
        "compare_min_cells": min_cells,
        "compare_genes": genes,
    }


def compare_conditions(
    driver: Driver, run: StoredRun, out: Any
) -> tuple[StoredRun, Storage, list[str]]:
    """Compares by the run's settings. Returns the run, the result's folder and its files."""
    settings = run.settings
    if settings.compare_by is None or not settings.compare_sample:
        raise InputError("A comparison needs --by and --sample.", "Give each a column of cells.")
    if settings.compare_groups is None:
        settings = settings.updated(compare_groups=_named_column(run) or _cluster_column(run))
        run = replace(run, settings=settings)
    folder = _comparison_folder(run, out)
    _check_comparison(run)
    run = add_analysis(driver, run, pseudobulk.STAGE, compare.STAGE)
    written = write_comparison(run, folder)
    update_outputs(run, driver.observer, [REPORT])
    return run, folder, written


def _named_column(run: StoredRun) -> str | None:
    found = Columns(run, (LABEL,)).find()[run.kept.cell_mask()]
    return LABEL if LABEL in found and found[LABEL].notna().any() else None


def _cluster_column(run: Results) -> str:
    return CLUSTER if "clusters" in run else TSNE_CLUSTER


def _comparison_folder(run: StoredRun, out: Any) -> Storage:
    name = re.sub(r"[^\w.+-]", "_", str(run.settings.compare_by))[:100]
    folder = open_storage(f"{run.path}/compare-{name}" if out is None else out)
    if folder.local and folder.local.exists() and not folder.local.is_dir():
        raise InputError(f"{folder} is a file, not a folder.", "Choose another folder with --out.")
    if any(f"{folder.root}/".startswith(f"{run.path}/{own}/") for own in OWN_NAMES):
        raise InputError(f"{folder} is cellsne's own.", "Choose another folder with --out.")
    return folder


def _check_comparison(run: StoredRun) -> None:
    """Refuse before the counts are read, and while the earlier comparison is still the run's."""
    settings, keep = run.settings, run.kept.cell_mask()
    names = [name for stage in (pseudobulk, compare) for name in stage.STAGE.columns(settings)]
    columns = Columns(run, tuple(names))
    samples = pseudobulk.read_samples(columns, keep, settings.compare_sample)
    pseudobulk.read_groups(columns, keep, str(settings.compare_groups))
    design = compare.read_design(columns, keep, samples, settings)
    design.model(samples.sizes >= settings.compare_min_cells)
    if settings.compare_genes:
        if run.source.values not in ("counts", "fractional") or run.kept.transform == "arcsinh":
            raise InputError(
                "Genes are compared by their raw counts, and the run was made from other values.",
                "Run again from the counts, perhaps with --layer, or add --no-genes to test only "
                "the composition.",
            )
        library_version()


def suggest_names(
    driver: Driver, run: StoredRun, markers: str | None, reference: str | None, label: str | None
) -> StoredRun:
    """Suggests names from a file of markers, the built-in table, or another run."""
    if (markers is None) == (reference is None):
        raise InputError(
            "Names come from a list of markers or from a named run.",
            f"Give one of --markers FILE, --markers {BLOOD} and --reference OTHER_RUN.",
        )
    if label is not None and reference is None:
        raise InputError("--label is a column of the --reference.", "Leave it out.")
    require_genes(run)
    genes = GeneNames(run.source.var())
    if reference is not None:
        other = StoredRun.open(reference)
        types = _reference_types(other, label, genes, run.settings.threads)
        source = f"the run {_last_part(other.path)}"
    elif markers == BLOOD:
        types, source = blood_markers(genes.symbols), "cellsne's model-compiled table for blood"
    else:
        types, source = read_sets(str(markers)), f"the table {_last_part(str(markers))}"
    settings = run.settings.updated(
        suggest_types=as_terms(types),
        suggest_source=source,
        suggest_clusters=run.settings.suggest_clusters or _cluster_column(run),
    )
    run = add_analysis(driver, replace(run, settings=settings), suggest.STAGE)
    update_outputs(run, driver.observer, [suggest.SUGGESTIONS, REPORT])
    return run


def _last_part(location: str) -> str:
    """A report may be shared, so it names no folders."""
    return re.split(r"[/\\]", redact(location).rstrip("/"))[-1]


def _reference_types(
    reference: StoredRun, label: str | None, wanted: GeneNames, threads: int | None
) -> NamedSets:
    """The markers of each of its labels, among the genes that both runs have."""
    reference.require_complete()
    require_genes(reference)
    if (label := label or _named_column(reference)) is None:
        raise InputError(
            f"The cells of {reference.path} have no names.",
            "Store some with `cellsne label`, or name its column of cell types with --label.",
        )
    keep, var = reference.kept.cell_mask(), reference.source.var()
    labels = Columns(reference, (label,)).read("label", [label])[label][keep]
    groups = checked_groups(labels, "--label")
    if len(groups.names) < 2:
        raise InputError(
            f'"{label}" has one value, so no gene tells its cell types apart.',
            "Name a column of cell types with --label.",
        )
    places = np.full(len(var), -1)
    for spelling in GeneNames(var).spellings:
        places = np.where(places < 0, wanted.find(spelling), places)
    if not (places >= 0).any():
        raise InputError(
            f"The two runs share no gene: they have names like {wanted.symbols[0]} and "
            f"{var.index[0]}.",
            "Use a reference of the same species, with symbols or IDs in common.",
        )
    markers = zip(
        groups.names, distinctive_genes(reference, groups, places >= 0, threads), strict=True
    )
    return {name: wanted.var.index[places[genes]].tolist() for name, genes in markers if len(genes)}
