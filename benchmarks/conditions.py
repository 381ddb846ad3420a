"""The steps of a study: how right they are on public data, and what sums and scores cost.

python -m benchmarks.conditions names shuffles
python -m benchmarks.conditions speed --cells 1000000
"""

import argparse
import re
import shutil
import time
import warnings
from dataclasses import replace
from pathlib import Path

import anndata
import numpy as np
import pandas as pd

import cellsne
from benchmarks.measure import SHARED_DATA, THREADS, WORK, atlas, print_table
from cellsne.analysis.composition import compare_shares
from cellsne.analysis.design import Design
from cellsne.analysis.differential import compare_genes
from cellsne.analysis.known_genes import blood_markers
from cellsne.api import reopened
from cellsne.core.blocks import Prefixed
from cellsne.core.groups import CLUSTER, Groups
from cellsne.engine.analyses import add_analysis
from cellsne.engine.runner import StageRunner
from cellsne.execution.executor import Threads
from cellsne.preprocess.named_sets import as_terms
from cellsne.stages import markers, pseudobulk, scores, suggest
from cellsne.stages.columns import result_obs
from cellsne.stages.contract import Context
from cellsne.stages.parts.grouping import Grouping
from cellsne.study import suggest_names

KANG, DONORS = SHARED_DATA / "counts/kang_ifnb.h5ad", SHARED_DATA / "studies/kang_donors.csv"
RUNS = {
    "PBMC 3k": (SHARED_DATA / "counts/pbmc3k.h5ad", "celltype", {}),
    "Kang, corrected": (KANG, "seurat_annotations", {"batch_key": "stim"}),
    "Kang, uncorrected": (KANG, "seurat_annotations", {}),
}
LINEAGES = {
    "monocyte": "ono|Macro",
    "dendritic": "DC|endritic",
    "NK": "NK",
    "T": r"\bT\b",
    "B": r"^B\b|Plasma cell",
    "platelet": "Mega",
}
SHUFFLES = 20


def lineage(name: str) -> str:
    return next((each for each, pattern in LINEAGES.items() if re.search(pattern, name)), name)


def name_rows():
    runs = {
        name: cellsne.run(path, WORK / f"study-{re.sub(r'[^A-Za-z0-9]', '', name)}", **settings)
        for name, (path, _, settings) in RUNS.items()
    }
    for name, run in runs.items():
        other = "Kang, corrected" if name == "PBMC 3k" else "PBMC 3k"
        obs = result_obs(run)
        truth = pd.crosstab(obs[CLUSTER], obs[RUNS[name][1]].astype(str).map(lineage))
        table, shares, misnamed = blood_markers(run.source.var().index), [], []
        with reopened(run.path, {}) as (stored, driver):
            for source in (("blood", None, None), (None, runs[other].path, RUNS[other][1])):
                found = suggest.table(suggest_names(driver, stored, *source)).itertuples()
                right = sum(truth.loc[row.cluster].get(lineage(row.name), 0) for row in found)
                shares.append(float(right / len(obs)))
            for left_out in truth:
                terms = as_terms({k: v for k, v in table.items() if lineage(k) != left_out})
                settings = stored.settings.updated(suggest_types=terms, suggest_clusters=CLUSTER)
                without = replace(stored, settings=settings)
                found = suggest.table(add_analysis(driver, without, suggest.STAGE))
                own = found[(truth.idxmax(axis=1) == left_out).to_numpy()]
                misnamed += [f"{left_out} as {each}" for each in own["name"] if each]
        yield name, *shares, "; ".join(misnamed) or "none"


def shuffle_rows(genes: int | None):
    """Kang's eight control samples, dealt at random into two conditions of four."""
    adata = anndata.read_h5ad(KANG)
    adata.obs["donor"] = pd.read_csv(DONORS, index_col="cell")["donor"]
    adata = adata[(adata.obs["stim"] == "CTRL") & adata.obs["donor"].notna()]
    samples, types = (Groups.of(adata.obs[name]) for name in ("donor", "seurat_annotations"))
    cells, rng = samples.counts_by(types), np.random.default_rng(0)
    some = np.sort(rng.permutation(adata.n_vars)[:genes])
    own = np.where(types.codes == types.names.index("CD14 Mono"), samples.codes, -1)
    sums = np.array([np.ravel(adata.X[own == donor][:, some].sum(axis=0)) for donor in range(8)])
    calls, shares = [], []
    for _ in range(SHUFFLES):
        table = pd.DataFrame({"condition": rng.permutation(list("aaaabbbb"))})
        design = Design.of(table, Groups.numbered(np.arange(8)), "condition", None, None)
        model = design.model(np.ones(8, bool))
        calls.append(int((compare_genes(sums, model).padj < 0.05).sum()))
        shares.append((compare_shares(cells, samples.sizes, model).padj < 0.05).any())
    yield len(some), f"{np.median(calls):g}", max(calls), sum(shares)


def speed_rows(counts: Path):
    """Each step's seconds, for the simulated types, once earlier stages have read the input."""
    folder, rng = WORK / "study-speed", np.random.default_rng(0)
    shutil.rmtree(folder, ignore_errors=True)
    run = cellsne.run(counts, folder, threads=THREADS, until="normalize")
    obs, genes, keep = run.source.obs(), run.source.var().index, run.kept.cell_mask()
    types = Groups.of(obs["cell_type"][keep])
    in_order = np.arange(keep.sum()) * 16 // keep.sum()
    sets = as_terms({f"set{number}": rng.choice(genes, 50, replace=False) for number in range(3)})
    runner = StageRunner(run.storage, "stages/timed", Threads(THREADS))
    settings = run.settings.updated(score=sets)
    context = Context(settings, run.finished, runner, None, run.inputs, folder)
    groupings = markers.Groupings.numbered_on({"type": types}, np.zeros_like(keep))
    samples, shuffled, groups = (
        Grouping.of_kept(each, keep)
        for each in (Groups.numbered(in_order), Groups.numbered(rng.permutation(in_order)), types)
    )
    steps = {
        "Markers": lambda c: markers.test_groupings(c, groupings, "type"),
        "Sums": lambda c: pseudobulk.sum_counts(c, samples, groups, 16),
        "Sums of shuffled samples": lambda c: pseudobulk.sum_counts(c, shuffled, groups, 16),
        "Scores": scores.STAGE.compute,
    }
    seconds = {}
    for name, step in steps.items():
        start = time.perf_counter()
        step(replace(context, runner=Prefixed(runner, name.lower() + "-")))
        seconds[name] = time.perf_counter() - start
        yield name, f"{seconds[name]:.1f}", f"{seconds[name] / seconds['Markers']:.2f}"
    print(f"\n{len(obs):,} cells, {len(types.names)} types")
    shutil.rmtree(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("names", "shuffles", "speed"))
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--input", type=Path, help="counts to time, in place of simulated ones")
    parser.add_argument("--genes", type=int, help="shuffle with so many random genes, not all")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    WORK.mkdir(parents=True, exist_ok=True)
    if "names" in args.parts:
        header = ["Set", "By the table", "By the other set", "Named though left out"]
        print_table("Cells that get their lineage", header, name_rows())
    if "shuffles" in args.parts:
        header = ["Genes", "Median called", "Most called", "Shuffles that call a share"]
        print_table(f"{SHUFFLES} shuffles", header, shuffle_rows(args.genes))
    if "speed" in args.parts:
        rows = speed_rows(args.input or atlas(args.cells))
        print_table("Time", ["Stage", "Seconds", "Of the markers"], rows)


if __name__ == "__main__":
    main()
