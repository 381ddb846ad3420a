"""A comparison of conditions as tables, and as the files of its folder."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellsne.core.groups import Groups
from cellsne.core.tables import with_columns
from cellsne.errors import InputError
from cellsne.readers.names.gene_names import GeneNames
from cellsne.results.contents import Contents
from cellsne.results.h5ad import write_h5ad
from cellsne.results.text import write_csv
from cellsne.stages import compare, pseudobulk
from cellsne.stages.contract import Results
from cellsne.store.storage import Storage

FILES = PSEUDOBULK, GENES, COMPOSITION = "pseudobulk.h5ad", "genes.csv", "composition.csv"
# An adjusted p-value under this is a finding.
LEVEL = 0.05
_STATISTICS = ("log2_fold_change", "pvalue", "padj", "standard_error")


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `Run.compare` returns.

    Attributes
    ----------
    genes, composition : pandas.DataFrame
        As in `genes.csv` and `composition.csv`.
    shares : pandas.DataFrame
        Each sample's share of each group, indexed by condition and sample.
    skipped : dict
        For each group whose genes were not tested, the reason.
    control : str
    """

    _run: Results

    def __post_init__(self) -> None:
        if compare.STAGE not in self._run:
            raise InputError(
                "The run has no comparison of conditions.",
                "Make one with `cellsne compare RUN --by CONDITION --sample SAMPLE`.",
            )

    @property
    def control(self) -> str:
        return self._run[compare.STAGE].levels[0]

    @property
    def skipped(self) -> dict[str, str]:
        return dict(self._run[compare.STAGE].skipped)

    @cached_property
    def genes(self) -> pd.DataFrame:
        found, var = self._run[compare.STAGE], self._run.source.var()
        ids, symbols = var.index.to_numpy(object), np.array(GeneNames(var).symbols, object)
        groups, tables = self._run[pseudobulk.STAGE].groups.to_groups().names, []
        for tested, tests in zip(found.tested, found.genes or (), strict=True):
            for number, condition in enumerate(tested.conditions if len(tests.genes) else ()):
                columns = {
                    "group": groups[tested.group],
                    "gene": ids[tests.genes],
                    **{name: getattr(tests, name)[number] for name in _STATISTICS},
                    "mean_counts": tests.mean_counts,
                    "condition": condition,
                    "samples": tested.samples,
                    "symbol": symbols[tests.genes],
                }
                tables.append(pd.DataFrame(columns).sort_values("pvalue", kind="stable"))
        if not tables:
            return pd.DataFrame(columns=["group", "gene", *_STATISTICS, "condition", "symbol"])
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def shares(self) -> pd.DataFrame:
        found, pools = self._run[compare.STAGE], self._run[pseudobulk.STAGE]
        conditions = pd.Categorical.from_codes(found.of_samples, found.levels)
        samples = [conditions, pools.samples.to_groups().names]
        index = pd.MultiIndex.from_arrays(samples, names=["condition", "sample"])
        shares = pools.sizes.cells / pools.sizes.totals[:, None]
        return pd.DataFrame(shares, index, pools.groups.to_groups().names).iloc[found.samples]

    @cached_property
    def composition(self) -> pd.DataFrame:
        found = self._run[compare.STAGE]
        means = self.shares.groupby(level="condition", observed=True).mean()
        tables = [
            pd.DataFrame(
                {
                    "group": means.columns,
                    **{f"share_{level}": row.to_numpy() for level, row in means.iterrows()},
                    "log2_odds_ratio": found.shares.log2_odds_ratio[number],
                    "pvalue": found.shares.pvalue[number],
                    "padj": found.shares.padj[number],
                    "condition": condition,
                }
            ).sort_values("pvalue", kind="stable")
            for number, condition in enumerate(found.conditions)
        ]
        return pd.concat(tables, ignore_index=True)

    def __repr__(self) -> str:
        conditions = ", ".join(self._run[compare.STAGE].conditions)
        return f"<cellsne comparison of {conditions} with {self.control}>"


def overview(comparison: Comparison) -> pd.DataFrame:
    """The rows of the composition, with how many genes were tested, and rose or fell."""
    genes = comparison.genes
    called = genes["padj"] < LEVEL
    counts = genes[["group", "condition"]].assign(
        tested=1,
        up=called & (genes["log2_fold_change"] > 0),
        down=called & (genes["log2_fold_change"] < 0),
    )
    tallies = counts.groupby(["group", "condition"]).sum().reset_index()
    return comparison.composition.merge(tallies, "left", ["group", "condition"])


def significance(pvalues: np.ndarray) -> np.ndarray:
    """The height of a volcano plot. A p-value can underflow to zero."""
    return -np.log10(np.maximum(pvalues, 1e-308))


def write_comparison(run: Results, folder: Storage) -> list[str]:
    """Says which files were written."""
    comparison, has_genes = Comparison(run), run.settings.compare_genes
    with folder.publishing(COMPOSITION) as draft:
        write_csv(comparison.composition, draft)
    if not has_genes:
        # Those of an earlier comparison would pass for this one's.
        for name in filter(folder.exists, (GENES, PSEUDOBULK)):
            folder.remove(name)
        return [COMPOSITION]
    with folder.publishing(GENES) as draft:
        write_csv(comparison.genes, draft)
    with folder.publishing(PSEUDOBULK) as draft:
        _write_pseudobulk(run, draft)
    return list(FILES)


def _write_pseudobulk(run: Results, path: Path) -> None:
    """A dense row for each sample in each group that it has cells of, a group at a time."""
    import h5py

    pools = run[pseudobulk.STAGE]
    samples, groups, cells = pools.samples.to_groups(), pools.groups.to_groups(), pools.sizes.cells
    group, sample = np.nonzero(cells.T)
    own = {
        "sample": Groups(sample, samples.names).to_categorical(),
        "group": Groups(group, groups.names).to_categorical(),
        "n_cells": cells[sample, group],
    }
    obs = with_columns(_sample_columns(run, samples).iloc[sample].reset_index(drop=True), own)
    obs.index = [
        f"{samples.names[s]} | {groups.names[g]}" for s, g in zip(sample, group, strict=True)
    ]
    kind = np.int64 if run.source.values == "counts" else np.float64
    write_h5ad(Contents(obs=obs, var=run.source.var()), path)
    with h5py.File(path, "r+", locking=False) as file:
        shape, chunks = (len(obs), pools.genes), (1, pools.genes)
        x = file.create_dataset("X", shape, kind, chunks=chunks, compression=1, shuffle=True)
        x.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        for number in np.unique(group):
            first, last = group.searchsorted([number, number + 1])
            x[first:last] = pools.sums(number)[sample[first:last]].astype(kind)


def _sample_columns(run: Results, samples: Groups) -> pd.DataFrame:
    """A row for each sample, of the columns that do not vary within any."""
    obs, cells = run.cell_metadata.obs(), np.flatnonzero(samples.codes >= 0)
    one_cell = np.empty(len(samples.names), np.int64)
    one_cell[samples.codes[cells]] = cells

    def is_constant(name: Any) -> bool:
        codes, values = obs[name].factorize(use_na_sentinel=False)
        return samples.determines(Groups(codes, list(values)))

    return obs.iloc[one_cell][list(filter(is_constant, obs))]
