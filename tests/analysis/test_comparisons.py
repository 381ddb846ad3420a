import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from cellsne import InputError
from cellsne.analysis.composition import compare_shares
from cellsne.analysis.design import Design
from cellsne.analysis.differential import compare_genes
from cellsne.analysis.pseudobulk import gather, sum_pools
from cellsne.core.groups import Groups
from cellsne.core.sparse import Csr


def model(condition, control=None, **others):
    table = pd.DataFrame({"condition": list(condition), **others})
    samples = Groups.numbered(np.arange(len(table)))
    design = Design.of(table, samples, "condition", control, "donor" if "donor" in others else None)
    return design.model(np.ones(len(table), bool))


@pytest.mark.parametrize("table_values", [2**24, 70, 1])
def test_sums_are_pandas_whatever_the_size_of_the_table(table_values):
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.4, (200, 30)).astype(np.float32)
    # Beyond what float32 could add up exactly.
    counts[:, 0] = 2**23 + 1
    pools = rng.choice([-1, 0, 1, 4, 5, 6, 11], 200)

    def block(index):
        return Csr.of(sparse.csr_matrix(counts[50 * index :][:50]))

    parts = [
        sum_pools(block, {i: pools[50 * i :][:50] for i in share}, 30, table_values)
        for share in ([0], [1, 2, 3])
    ]
    expected = pd.DataFrame(counts.astype(int)).groupby(pools).sum().reindex(range(12)).fillna(0)
    found = [gather(parts, range(first, first + 4), 30) for first in (0, 4, 8)]
    np.testing.assert_array_equal(np.concatenate(found), expected)


@pytest.mark.parametrize(
    ("condition", "others", "words"),
    [
        ("ab", {}, "1 of a, 1 of b"),
        ("aaab", {}, "3 of a, 1 of b"),
        ("aaaa", {}, "nothing to compare"),
        ("aabb", {"batch": list("xxyy"), "sex": list("fmfm")}, '"batch" determines'),
        ("aabb", {"dose": [0, 0, 5, 5]}, '"dose" determines'),
        ("aabb", {"donor": [1, 1, 2, 2]}, '"donor" determines'),
        ("aabb", {"donor": [1, 2, 3, 4]}, "pairing is confounded"),
        ("aabb", {"age": [1, 2, 3, 5], "sex": list("fmmf")}, "4 samples cannot bear"),
        ("aabb", {"age": [1, 2, 3, None]}, 'sample 4 has no "age"'),
    ],
)
def test_a_design_that_cannot_tell_is_refused_with_the_reason(condition, others, words):
    with pytest.raises(InputError, match=words):
        model(condition, **others)


def test_a_design_drops_what_says_nothing():
    found = model("ababacb", donor=[1, 1, 2, 2, 3, 3, 4], sex=list("ffmmffm"))
    assert (found.samples.tolist(), found.conditions) == ([0, 1, 2, 3], ["b"])
    assert found.matrix.shape == (4, 3)
    assert model(["KO", "KO", "WT", "WT"]).conditions == ["KO"]
    assert model("aabbcc", control="b").conditions == ["a", "c"]


def test_shares_of_two_groups_get_the_paired_t_test():
    cells = np.array([[3000, 7000], [5000, 5000], [1000, 9000], [4000, 6000], [2500, 7500]] * 2)
    cells[5:] += [[900, -900], [300, -300], [1500, -1500], [200, -200], [700, -700]]
    found = compare_shares(cells, cells.sum(1), model("a" * 5 + "b" * 5, donor=[*range(5)] * 2))
    logits = np.log2((cells[:, 0] + 0.5) / (cells[:, 1] + 0.5))
    assert found.pvalue[0, 0] == pytest.approx(stats.ttest_rel(logits[5:], logits[:5]).pvalue)
    assert found.log2_odds_ratio[0, 0] == pytest.approx(np.mean(logits[5:] - logits[:5]))


@pytest.mark.parametrize("replicates", [2, 5])
def test_shares_are_seldom_called_without_an_effect(replicates):
    rng, calls, design = np.random.default_rng(0), [], model("ab" * replicates)
    for _ in range(200):
        noise = rng.normal(size=(2 * replicates, 12)) * rng.uniform(0.1, 0.7, 12)
        weights = np.exp(np.linspace(0, -6, 12) + noise)
        cells = np.array([rng.multinomial(rng.integers(300, 3000), w / w.sum()) for w in weights])
        calls.append(np.nanmin(compare_shares(cells, cells.sum(1), design).padj) < 0.05)
    assert np.mean(calls) <= 0.1


def test_enterocytes_come_first_after_salmonella(shared_data):
    table = pd.read_csv(shared_data / "studies" / "haber_counts.csv", index_col=0)
    for mice in (table, table[table.index.str.match("Control|Salm")]):
        design, cells = model(mice.index.str.rpartition("_").get_level_values(0)), mice.to_numpy()
        found, row = compare_shares(cells, cells.sum(1), design), design.conditions.index("Salm")
        first = found.pvalue[row].argmin()
        assert (table.columns[first], found.log2_odds_ratio[row, first] > 0) == ("Enterocyte", True)


def test_genes_are_not_called_without_an_effect():
    pytest.importorskip("pydeseq2")
    rng = np.random.default_rng(0)
    means = rng.lognormal(4, 1, 60) * rng.uniform(0.5, 2, (8, 1))
    found = compare_genes(rng.poisson(rng.gamma(10, means / 10)), model("ab" * 4))
    assert len(found.genes) == 60
    assert np.nanmin(found.padj) > 0.05


@pytest.mark.parametrize(
    ("condition", "others"),
    [("ab" * 4, {"donor": [1, 1, 2, 2, 3, 3, 4, 4]}), ("aabbcc", {}), ("ab" * 7, {})],
)
def test_batched_fits_are_those_of_pydeseq2s_own_loops(condition, others, monkeypatch):
    own = pytest.importorskip("pydeseq2.default_inference").DefaultInference
    rng, design = np.random.default_rng(1), model(condition, **others)
    means = rng.lognormal(2.5, 1.5, 70) * rng.uniform(0.5, 2, (len(condition), 1))
    shape = rng.choice([2, 20, 1e6], 70)
    sums = rng.poisson(rng.gamma(shape, means / shape))
    # Genes that one condition lacks, and an outlier.
    sums[np.array(list(condition)) == "a", :4], sums[1, 5] = 0, 5000
    ours = compare_genes(sums, design)
    monkeypatch.setattr("cellsne.analysis.batched_inference.BatchedInference", own)
    theirs = compare_genes(sums, design)
    for name in ("log2_fold_change", "standard_error", "pvalue", "padj"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 2e-3, 1e-4)
