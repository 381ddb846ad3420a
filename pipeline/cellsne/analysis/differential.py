"""Differential expression between conditions in one group's sums, by PyDESeq2."""

import threading
import warnings
from importlib import metadata

import numpy as np
import pandas as pd

from cellsne.analysis.design import Model
from cellsne.core.records import Record
from cellsne.errors import InputError

# A gene with fewer counts in all the samples together is not tested.
LEAST_COUNTS = 10
# The trend of the dispersions is fitted across genes.
LEAST_GENES = 10
# PyDESeq2 holds the GIL, so threads would only hinder each other, and each other's warnings.
_ONE_AT_A_TIME = threading.Lock()


class GeneTests(Record):
    """All but the first two are (conditions, genes). A group with too few genes has none."""

    genes: np.ndarray  # places among the input's
    mean_counts: np.ndarray  # over the samples, at a common depth
    log2_fold_change: np.ndarray
    standard_error: np.ndarray
    pvalue: np.ndarray
    padj: np.ndarray


def library_version() -> str:
    try:
        return metadata.version("pydeseq2")
    except metadata.PackageNotFoundError:
        raise InputError(
            "Genes are tested by PyDESeq2, which is not installed.",
            "Run `pip install 'cellsne[compare]'`, or add --no-genes to test only the composition.",
        ) from None


def compare_genes(sums: np.ndarray, model: Model) -> GeneTests:
    """`sums` is (samples, genes), for all the samples of the design."""
    counts = np.rint(sums[model.samples]).astype(np.int64)
    genes = np.flatnonzero(counts.sum(axis=0) >= LEAST_COUNTS)
    counts = counts[:, genes]
    if len(genes) < LEAST_GENES or not counts.any(axis=1).all():
        genes, found = genes[:0], np.empty((5, len(model.conditions), 0))
    else:
        with _ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = _fit(counts, model)
    means, changes, errors, pvalues, adjusted = found
    return GeneTests(
        genes=genes,
        mean_counts=means[0],
        log2_fold_change=changes,
        standard_error=errors,
        pvalue=pvalues,
        padj=adjusted,
    )


def _fit(counts: np.ndarray, model: Model) -> np.ndarray:
    """(statistics, conditions, genes)"""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    from cellsne.analysis.batched_inference import BatchedInference

    inference = BatchedInference(n_cpus=1)
    samples = pd.Index(map(str, range(len(counts))))
    terms = [f"term{number}" for number in range(model.matrix.shape[1])]
    data = DeseqDataSet(
        counts=pd.DataFrame(counts, samples).rename(columns=str),
        metadata=pd.DataFrame(index=samples),
        design=pd.DataFrame(model.matrix, samples, terms),
        # The median of ratios needs a gene that every sample has.
        size_factors_fit_type="ratio" if counts.all(axis=0).any() else "poscounts",
        inference=inference,
        quiet=True,
    )
    data.deseq2()
    tables = []
    for contrast in np.eye(len(terms))[: len(model.conditions)]:
        test = DeseqStats(data, contrast, inference=inference, quiet=True)
        test.summary()
        tables.append(test.results_df[["baseMean", "log2FoldChange", "lfcSE", "pvalue", "padj"]])
    return np.array(tables, float).transpose(2, 0, 1)
