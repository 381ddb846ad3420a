"""The suggest stage: a name for each cluster, from lists of marker genes."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from cellsne.analysis.suggestions import Profiles, Suggestion, suggest
from cellsne.core.frames import pack_json, unpack_json
from cellsne.core.records import Record
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate
from cellsne.preprocess.named_sets import find_sets, from_terms
from cellsne.readers.dataset import listed
from cellsne.readers.names.gene_names import GeneNames
from cellsne.settings import Settings
from cellsne.settings.inputs import as_tuple
from cellsne.stages import filter, normalize
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.parts.grouping import Grouping, checked_groups, clustering_key, group_profiles

SUGGESTIONS = "suggestions.csv"
# The fit of random genes is estimated from about this many.
_BACKGROUND = 2000


class Fits(Record):
    suggestions: np.ndarray  # JSON: a `Suggestion` for each cluster


@dataclass(frozen=True)
class Suggested:
    clusters: Grouping
    fits: Fits
    types: int

    def suggestions(self) -> list[Suggestion]:
        """Their genes are places among the input's."""
        return [Suggestion(**each) for each in unpack_json(self.fits.suggestions)]


def _compute(context: Context) -> Suggested:
    runner, settings, kept = context.runner, context.settings, context.kept
    types = _types(context)
    clusters = runner.once("clusters", _clusters, context.columns, kept, settings.suggest_clusters)
    genes, seen = np.zeros(kept.input_genes, bool), np.flatnonzero(kept.gene_mask())
    genes[np.concatenate([*types.values(), seen[:: len(seen) // _BACKGROUND + 1]])] = True
    profiles = group_profiles(runner, context, clusters, genes)
    fits = runner.once("fits", _fit, profiles, types, np.flatnonzero(genes))
    return Suggested(clusters, fits, len(types))


def _types(context: Context) -> dict[str, np.ndarray]:
    """Those of which the input has enough markers to judge by."""
    given, genes = from_terms(context.settings.suggest_types), GeneNames(context.source.var())
    found = find_sets(given, genes)[0].items()
    types = {name: own for name, own in found if len(own) >= min(2, len(given[name]))}
    if not types:
        raise InputError(
            f"The input has too few of the marker genes ({listed(next(iter(given.values())), 3)}).",
            f"Spell them as its genes are: {listed(genes.symbols[:3])}.",
        )
    if lost := [name for name in given if name not in types]:
        warn(f"The input has too few of the markers of {listed(lost)}, so no cluster is so named.")
    return types


def _clusters(columns: Columns, kept: filter.Filtered, name: str) -> Grouping:
    keep = kept.cell_mask()
    groups = checked_groups(columns.read("clusters", [name])[name][keep], "--clusters")
    if len(groups.names) < 2:
        raise InputError(
            "There is one cluster, and markers are judged by how clusters differ.",
            "Run again with a higher --resolution.",
        )
    return Grouping.of_kept(groups, keep)


def _fit(profiles: Profiles, types: dict[str, np.ndarray], genes: np.ndarray) -> Fits:
    found = suggest(profiles, {name: genes.searchsorted(own) for name, own in types.items()})
    stored = [asdict(each) | {"genes": genes[each.genes].tolist()} for each in found]
    return Fits(suggestions=pack_json(stored))


def table(run: Results) -> pd.DataFrame:
    """A row for each cluster, as `cellsne label` takes it."""
    found, symbols = run[STAGE], GeneNames(run.source.var()).symbols
    clusters, suggestions = found.clusters.to_groups(), found.suggestions()

    def evidence(each: Suggestion) -> str:
        genes = " ".join(symbols[gene] for gene in each.genes)
        if not each.name:
            return f"fits nothing; nearest is {each.nearest} ({each.fit:.2f}) {genes}".strip()
        return f"{genes}; next is {each.rival} ({each.rival_fit:.2f})" if each.rival else genes

    return pd.DataFrame(
        {
            "cluster": clusters.names,
            "name": [each.name for each in suggestions],
            "confidence": [round(each.confidence, 2) for each in suggestions],
            "evidence": list(map(evidence, suggestions)),
            "n_cells": clusters.sizes,
            "clustering": clustering_key(clusters.codes[run.kept.cell_mask()]),
        }
    )


def _methods(run: Results) -> Iterator[str]:
    yield (
        f"Names were suggested for the clusters by the mean expression of the markers of "
        f"{run[STAGE].types} cell types, from {run.settings.suggest_source}."
    )


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    return MemoryEstimate(60 * size.input_cells, 20 * size.block_nonzeros)


STAGE: Stage[Suggested] = Stage(
    name="suggest",
    version=1,
    result=Suggested,
    compute=_compute,
    reads=(normalize.STAGE,),
    settings=("suggest_types", "suggest_source", "suggest_clusters"),
    columns=lambda settings: as_tuple(settings.suggest_clusters),
    reads_input=True,
    memory=_memory,
    tables={SUGGESTIONS: table},
    methods=_methods,
    chosen=lambda run: {"suggest_types": tuple(from_terms(run.settings.suggest_types))},
)
