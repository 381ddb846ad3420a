"""The genes of the normalize stage: those of a list, or the variable ones of the kept cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.blocks import Runner
from cellsne.core.sparse import Csr
from cellsne.errors import InputError, warn
from cellsne.preprocess import gene_passes
from cellsne.preprocess.conditions import is_file
from cellsne.preprocess.expression import Transform, select
from cellsne.preprocess.gene_passes import GeneChoice
from cellsne.preprocess.gene_sets import matching
from cellsne.preprocess.name_lists import read_names
from cellsne.preprocess.sums import (
    GeneSums,
    Sums,
    reciprocal,
)
from cellsne.preprocess.variable_genes import Rule
from cellsne.readers.names.gene_names import GeneNames
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages.filter import Filtered
from cellsne.stages.parts.filtered_counts import FilteredCounts


@dataclass(frozen=True)
class _KeptCells:
    """The kept cells by the kept genes, as `gene_passes.BatchedCells`."""

    kept: FilteredCounts

    @property
    def tasks(self) -> int:
        return len(self.kept.filtered.shares)

    @property
    def genes(self) -> int:
        return self.kept.filtered.genes

    @property
    def batch_sizes(self) -> np.ndarray:
        return self.kept.batch_sizes

    def batches_in(self, task: int) -> np.ndarray:
        return self.kept.batches_in(task)

    def share(self, task: int) -> Iterator[tuple[Csr, np.ndarray]]:
        genes = self.kept.filtered.gene_mask()
        for counts, batches in self.kept.share(task):
            yield select(counts, batches >= 0, genes), batches[batches >= 0]


def choose_genes(
    runner: Runner, kept: FilteredCounts, transform: Transform, settings: Settings
) -> GeneChoice:
    choice = _choose(runner, kept, transform, settings)
    if choice.highly_variable.any():
        return choice
    if kept.excluded is not None:
        raise InputError("--exclude-genes leaves no gene to map the cells by.", "Exclude fewer.")
    raise InputError(
        f"The {settings.gene_method} method cannot rank the genes: those of like mean vary alike.",
        f"Use all of them with --n-genes {kept.filtered.genes}, or name some with --gene-list.",
    )


def _choose(
    runner: Runner, kept: FilteredCounts, transform: Transform, settings: Settings
) -> GeneChoice:
    count, method = settings.n_genes, settings.gene_method
    if settings.gene_list is not None:
        return runner.once("genes", _given, _listed(kept, settings.gene_list), kept)
    if kept.filtered.genes <= count:
        return runner.once("genes", _given, np.ones(kept.filtered.genes, bool), kept)
    if kept.source.values == "scaled" and transform.kind == "none":
        raise InputError(
            "Variable genes cannot be chosen from values that are centred already.",
            f"Name them with --gene-list, or use all with --n-genes {kept.filtered.genes}.",
        )
    cells, rule = _KeptCells(kept), Rule(method, count, kept.batches is not None, kept.excluded)
    if method in ("seurat", "cell_ranger"):
        task = _linear_sums if method == "seurat" else _transformed_sums
        parts = runner.map("moments", task, cells.tasks, kept, transform)
        return runner.once("genes", gene_passes.by_dispersion, parts, cells, rule)
    if transform.kind != "log1p":
        raise InputError(
            f"--gene-method {method} needs counts, and these values are not taken as counts.",
            "Point --layer at the counts, or use --gene-method seurat.",
        )
    return gene_passes.from_counts(runner, cells, rule)


def _listed(kept: FilteredCounts, gene_list: str | Sequence[str]) -> np.ndarray:
    """A mask of the kept genes that the list names, by index or by any column of IDs or symbols."""
    var = kept.source.var()[kept.filtered.gene_mask()]
    namings, genes = [var.index, *(var[column] for column in var)], GeneNames(var)
    if isinstance(gene_list, str):
        known = set().union(*namings)
        gene_list = read_names(gene_list, lambda name: name in known or bool(genes.places(name)))
    wanted = set(gene_list)
    names = max(namings, key=lambda names: len(wanted.intersection(names)))
    mask, others = np.array(names.isin(wanted)), sorted(wanted.difference(names))
    places = genes.find(others)
    mask[places[places >= 0]] = True
    missing = [name for name, place in zip(others, places, strict=True) if place < 0]
    if len(missing) == len(wanted):
        raise InputError(
            f"None of the {len(wanted):,} genes of --gene-list is among the kept genes.",
            f"Give one name a line, spelled as in the input: {', '.join(var.index[:3])}, ...",
        )
    if missing:
        warn(
            f"{len(missing):,} of the {len(wanted):,} genes of --gene-list are not among the kept "
            f"genes: {', '.join(missing[:5])}{', ...' if len(missing) > 5 else '.'}"
        )
    return mask


def excluded_genes(var: pd.DataFrame, filtered: Filtered, settings: Settings) -> np.ndarray:
    """A mask of the kept genes that --exclude-genes names."""
    assert filtered.gene_table is not None
    terms: list[str] = []
    genes = GeneNames(var)
    for text in as_tuple(settings.exclude_genes):
        if _names_a_file(text):
            terms += read_names(text, lambda name: bool(genes.places(name)))
        else:
            terms += (
                [text] if text.startswith("^") else filter(None, map(str.strip, text.split(",")))
            )
    found, unmatched = matching(var, terms, filtered.gene_table.mt)
    if unmatched:
        some = ", ".join(unmatched[:5]) + (", ..." if len(unmatched) > 5 else ".")
        warn(f"--exclude-genes: no gene of the input matches {some}")
    return found[filtered.gene_mask()]


def _names_a_file(text: str) -> bool:
    return is_file(text) or text.endswith((".txt", ".csv", ".tsv"))


def gene_files(settings: Settings) -> dict[str, Any]:
    """The files of gene names that the settings give, for `Stage.sources`."""
    files: dict[str, Any] = {}
    if isinstance(settings.gene_list, str):
        files["gene_list"] = settings.gene_list
    if terms := as_tuple(settings.exclude_genes):
        files["exclude_genes"] = [t if _names_a_file(t) else np.array([t]) for t in terms]
    return files


def _given(mask: np.ndarray, kept: FilteredCounts) -> GeneChoice:
    if kept.excluded is not None:
        mask = mask & ~kept.excluded
    return GeneChoice.of_columns({"highly_variable": mask})


def _linear_sums(task: int, kept: FilteredCounts, transform: Transform) -> Sums:
    """Moments of the values before any logarithm; for counts, at the common depth."""
    assert kept.filtered.parts is not None
    sums = GeneSums(np.array(kept.filtered.parts[task].kept_sums[None]))
    # The filter's own moments hold unless a dropped gene has changed some cell's depth.
    if kept.batches is not None or sums.cells[0, ~kept.filtered.gene_mask()].any():
        sums = GeneSums.zeros(len(kept.batches_in(task)), kept.filtered.input_genes)
        for counts, batches in kept.share(task):
            weights = reciprocal(kept.depths(counts)) if transform.kind == "log1p" else None
            sums.add(transform.unlogged(counts), batches, weights)
    if transform.kind == "log1p":
        sums.scale(transform.target_sum)
    return Sums(sums=sums.table[:, kept.filtered.gene_mask()])


def _transformed_sums(task: int, kept: FilteredCounts, transform: Transform) -> Sums:
    genes = kept.filtered.gene_mask()
    sums = GeneSums.zeros(len(kept.batches_in(task)), kept.filtered.genes)
    for counts, batches in kept.share(task):
        sums.add(transform.apply(counts, batches >= 0, genes, genes), batches[batches >= 0])
    return Sums(sums=sums.table)
