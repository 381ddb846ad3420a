"""A study of several samples: read one by one, filtered each by its own limits, and extended."""

import json
import logging
import shutil

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import median_abs_deviation

import cellsne
from cellsne.analysis import scrublet
from cellsne.neighbors import nearest
from cellsne.preprocess.harmony import fit
from cellsne.readers.samples import stored, versions
from cellsne.simulate import write_atlas
from cellsne.stages import doublets
from cellsne.stages.ingest import _Samples
from cellsne.stages.parts import doublet_pools
from tests.readers import writers
from tests.readers.writers import barcodes, read, whole
from tests.support.runs import bits, command, flip_a_bit

SMALL = {"min_genes": 20, "n_genes": 100, "n_pcs": 8, "n_iter": 100, "threads": 1}
STUDY = SMALL | {"batch_key": "sample", "doublets": "flag"}


def save(adata, path):
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(path)
    return path


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """Four of 150 cells. The last repeats barcodes of the first, and is half as deep."""
    folder = tmp_path_factory.mktemp("samples")
    atlas = anndata.read_h5ad(write_atlas(folder / "atlas.h5ad", 600, 300, classes=3, types=3))
    found = {}
    for number, name in enumerate("abcd"):
        own = atlas[150 * number : 150 * (number + 1)].copy()
        own.obs_names = barcodes(150, 1000 * number if number < 3 else 147)
        if name == "d":
            own.X.data = np.float32(np.random.default_rng(0).binomial(own.X.data.astype(int), 0.5))
            own.X.eliminate_zeros()
        found[name] = save(own, folder / f"{name}.h5ad")
    return found


def sheet(folder, samples, names, **columns):
    table = pd.DataFrame({"sample": list(names), "path": [samples[n] for n in names], **columns})
    table.to_csv(folder / "sheet.csv", index=False)
    return folder / "sheet.csv"


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given) or function(*given))
    return calls


def test_a_longer_sheet_reads_and_scores_only_the_new_sample(
    samples, tmp_path, monkeypatch, caplog
):
    before = cellsne.run(sheet(tmp_path, samples, "abc"), tmp_path / "run", **STUDY).to_anndata()
    reads, scores = (
        counted(monkeypatch, stored, "convert"),
        counted(monkeypatch, doublets, "_score"),
    )
    with caplog.at_level(logging.INFO, "cellsne"):
        run = cellsne.run(sheet(tmp_path, samples, "dabc"), tmp_path / "run", **STUDY)
    assert ([found.name for found, *_ in reads], len(scores)) == (["d"], 1)
    after = run.to_anndata()
    old = (after.obs["sample"] != "d").to_numpy()
    np.testing.assert_array_equal(after.obs["doublet_score"][old], before.obs["doublet_score"])
    cellsne.run(tmp_path / "sheet.csv", tmp_path / "fresh", **STUDY)
    assert bits(tmp_path / "run") == bits(tmp_path / "fresh")

    start = caplog.text.partition("add --init ")[2].split()[0]
    with pytest.warns(cellsne.CellsneWarning, match="150 cells are not in"):
        kept = cellsne.run(tmp_path / "sheet.csv", run.path, **STUDY | {"n_iter": 0}, init=start)
    for then, now in zip(before.obsm["X_tsne"].T, kept.map.positions[old].T, strict=True):
        assert np.corrcoef(then, now)[0, 1] > 0.99999


def test_a_damaged_or_changed_sample_is_read_again(samples, tmp_path, monkeypatch, cli):
    own = samples | {"b": shutil.copy(samples["b"], tmp_path)}
    run = cellsne.run(sheet(tmp_path, own, "abc"), tmp_path / "run", until="filter", **SMALL)
    flip_a_bit(tmp_path / "run" / f"{run.source.parts[2].blocks[1].block.path}.zip")
    assert cli("verify", run.path).status == 1
    save(anndata.read_h5ad(own["b"])[:100].copy(), own["b"])
    reads = counted(monkeypatch, stored, "convert")
    run = cellsne.run(tmp_path / "sheet.csv", run.path, until="filter", **SMALL)
    assert [found.name for found, *_ in reads] == ["b", "c"]
    assert cli("clean", run.path).status == cli("verify", run.path).status == 0
    expected = sparse.vstack([anndata.read_h5ad(own[name]).X for name in "abc"]).toarray()
    np.testing.assert_array_equal(whole(cellsne.open(run.path).source), expected)


def test_workers_and_stored_passes_give_the_bits_of_one_thread(samples, tmp_path, monkeypatch):
    given = STUDY | {"doublets": "remove", "qc": "auto", "subset": "sample!=b"}
    flags = [
        word for name, value in given.items() for word in (f"--{name.replace('_', '-')}", value)
    ]
    done = command(
        "run",
        sheet(tmp_path, samples, "abcd"),
        "--out",
        tmp_path / "workers",
        *flags,
        "--workers",
        2,
    )
    assert done.returncode == 0, done.stderr
    monkeypatch.setattr(fit, "ONE_TASK_UP_TO", 0)
    # As if no worker could see the files.
    monkeypatch.setattr(_Samples, "is_seen", lambda self, index: False)
    cellsne.run(tmp_path / "sheet.csv", tmp_path / "driver", **given)
    ours, theirs = bits(tmp_path / "driver"), bits(tmp_path / "workers")
    assert ours | {"harmony": None} == theirs | {"harmony": None}


def test_an_interrupted_harmony_goes_on_from_its_last_pass(samples, tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "ONE_TASK_UP_TO", 0)
    monkeypatch.setattr(fit, "TOLERANCE", 0)
    given, offsets = SMALL | {"batch_key": "sample", "until": "harmony"}, fit.batch_offsets
    plain = cellsne.run(sheet(tmp_path, samples, "ad"), tmp_path / "plain", **given)
    rounds = []

    def stop_in_the_third(*tables):
        rounds.append(len(rounds))
        if len(rounds) == 3:
            raise KeyboardInterrupt
        return offsets(*tables)

    monkeypatch.setattr(fit, "batch_offsets", stop_in_the_third)
    with pytest.raises(KeyboardInterrupt):
        cellsne.run(tmp_path / "sheet.csv", tmp_path / "run", **given)
    resumed = cellsne.run(tmp_path / "sheet.csv", tmp_path / "run", **given)
    assert len(rounds) == fit.MOST_ROUNDS + 1
    np.testing.assert_array_equal(resumed.representation[0].x, plain.representation[0].x)


@pytest.mark.parametrize("most_cells", [doublet_pools.MOST_CELLS, 80])
def test_a_sample_has_the_same_doublet_scores_alone_in_a_sheet_and_in_one_file(
    samples, tmp_path, most_cells, monkeypatch
):
    def scores(data, out):
        run = cellsne.run(data, tmp_path / out, doublets="flag", until="doublets", **SMALL)
        return run["doublets"].calls.score[-150:]

    monkeypatch.setattr(doublet_pools, "MOST_CELLS", most_cells)
    merged = anndata.concat({n: anndata.read_h5ad(samples[n]) for n in "ab"}, label="sample")
    alone = scores(samples["b"], "alone")
    assert np.isfinite(alone).all()
    np.testing.assert_array_equal(scores(sheet(tmp_path, samples, "ab"), "sheet"), alone)
    np.testing.assert_array_equal(scores(merged, "merged"), alone)


@pytest.mark.parametrize("seed", range(6))
def test_simulated_neighbours_are_counted_as_a_full_search_counts_them(seed):
    rng = np.random.default_rng(seed)
    cells = int(rng.integers(50, 900))
    # Few distinct values, so that many distances tie.
    x = np.float32(rng.integers(2 + seed**3, size=(3 * cells, 5)))
    k = 3 * round(0.5 * cells**0.5)
    expected = (nearest(x, x[: 2 * cells], k)[0] >= cells).sum(axis=1)
    np.testing.assert_array_equal(scrublet._simulated_neighbors(x, 2 * cells, k, cells), expected)


def name_all(cli, out, cells):
    pd.DataFrame({"cell": cells, "name": "T"}).to_csv(out / "mine.csv", index=False)
    assert cli("label", out, out / "mine.csv", "--threads", 1).status == 0


def named_cells(data, out):
    obs = cellsne.run(data, out, until="pca", **SMALL).to_anndata().obs
    return obs[obs["cellsne_label"].notna()] if "cellsne_label" in obs else obs[:0]


def test_names_stay_with_their_sample_and_barcode(samples, tmp_path, cli):
    out, last = tmp_path / "run", barcodes(150)[-5:]
    cellsne.run(samples["a"], out, **SMALL)
    name_all(cli, out, last)
    found = named_cells(sheet(tmp_path, samples, "dab"), out)
    assert list(found.index) == [f"{barcode}-a" for barcode in last]
    # While the sample is left out, more names are stored, and it comes back under another name.
    cellsne.run(sheet(tmp_path, samples, "db"), out, **SMALL)
    name_all(cli, out, barcodes(1, 1000))
    found = named_cells(sheet(tmp_path, samples | {"z": samples["a"]}, "bdz"), out)
    assert found["sample"].tolist() == ["b", *"zzzzz"]
    assert json.loads((out / "labels.json").read_text())["format"] == 2


@pytest.mark.parametrize("style", ["{}", "cell{}"])
def test_names_do_not_pass_to_other_cells_that_are_also_numbered(samples, style, tmp_path, cli):
    def numbered(name, **obs):
        adata = anndata.read_h5ad(samples[name])
        adata.obs = adata.obs.assign(**obs).set_axis(list(map(style.format, range(150))))
        return save(adata, tmp_path / "counts.h5ad")

    cellsne.run(numbered("a"), out := tmp_path / "run", **SMALL)
    name_all(cli, out, list(map(style.format, range(60))))
    with pytest.warns(cellsne.CellsneWarning, match="another input's cells"):
        assert not len(named_cells(numbered("b"), out))
    assert len(named_cells(numbered("a", donor=1), out)) == 60


def test_auto_limits_are_each_samples_own_and_a_sheet_or_a_flag_overrides_them(samples, tmp_path):
    path = sheet(tmp_path, samples, "abd", **{"Max mito": ["", "2.5%", ""]})
    run = cellsne.run(path, tmp_path / "run", qc="auto", **SMALL)
    table = pd.read_csv(tmp_path / "run/qc.csv", index_col="sample")
    assert table["max_mito"]["b"] == 2.5 < table["max_mito"]["a"]
    assert set(table["min_genes"]) == {20}
    kept = run.to_anndata().obs["sample"].value_counts()
    for name, limits in table.iterrows():
        adata = anndata.read_h5ad(samples[name])
        x = adata.X.toarray()
        genes, counts = (x > 0).sum(axis=1), x.sum(axis=1, dtype=float)
        logs = np.log(counts[genes >= 20])
        least = np.exp(np.median(logs) - 3 * median_abs_deviation(logs, scale="normal"))
        assert limits["min_counts"] == np.floor(least)
        mito = 100 * x[:, adata.var_names.str.startswith("MT-")].sum(axis=1) / counts
        passes = (genes >= 20) & (counts >= limits["min_counts"]) & (mito <= limits["max_mito"])
        assert kept[name] == limits["kept"] == passes.sum()
    assert table["min_counts"]["d"] < table["min_counts"]["a"]


def test_a_sheets_limit_holds_for_its_sample_alone_unless_it_is_declined(samples, tmp_path):
    def kept(**given):
        run = cellsne.run(path, tmp_path / "run", until="pca", **SMALL, **given)
        return run.to_anndata().obs["sample"].value_counts(sort=False).tolist()

    depths = np.asarray(anndata.read_h5ad(samples["b"]).X.sum(axis=1)).ravel()
    path = sheet(tmp_path, samples, "ab", min_counts=[None, np.median(depths)])
    assert kept() == [150, (depths >= np.median(depths)).sum()]
    assert kept(sheet_limits=False) == [150, 150]


def test_a_bad_sample_is_named_with_its_row_before_anything_is_written(samples, tmp_path):
    (cut := tmp_path / "cut.h5ad").write_bytes(samples["b"].read_bytes()[:5000])
    for names, columns, fault in [
        ("axb", {}, "truncated"),
        ("acb", {"max_mito": [5, 500, 5]}, "500"),
        ("acb", {"min_counts": ["", "1.500", ""]}, "thousands"),
    ]:
        with pytest.raises(cellsne.InputError, match=f"line 3, sample {names[1]}: .*{fault}"):
            cellsne.run(sheet(tmp_path, samples | {"x": cut}, names, **columns), tmp_path / "run")
        assert not (tmp_path / "run").exists()


def test_among_many_plates_a_copy_is_found_by_comparing_few_pairs(tmp_path, monkeypatch):
    for number in range(40):
        plate = writers.expression(20, 400, seed=number).set_axis([f"A{n}" for n in range(20)])
        plate.assign(**{"ERCC-00002": 1 + number}).to_csv(tmp_path / f"plate{number}.csv")
    thinned = np.random.default_rng(0).binomial(plate, 0.7)
    pd.DataFrame(thinned, plate.index, plate.columns).to_csv(tmp_path / "again.csv")
    pairs = counted(monkeypatch, versions, "_same_cells")
    notes = read(sorted(tmp_path.iterdir()), cells_in="rows").notes()
    assert len(pairs) < 40
    [same] = [note for note in notes if "the same cells" in note]
    assert "again.csv" in same and "plate39.csv" in same
    [dropped] = [note for note in notes if "dropped features" in note]
    assert "Likewise in 39 more" in dropped


@pytest.mark.parametrize("has_table", [True, False])
def test_the_libraries_of_cellranger_aggr_are_samples(samples, has_table, tmp_path):
    adata = anndata.concat([anndata.read_h5ad(samples[name]) for name in "ab"])
    adata.obs_names = [f"{code[:-1]}{1 + n // 150}" for n, code in enumerate(2 * barcodes(150))]
    adata.var["gene_ids"] = adata.var_names
    (tmp_path / "outs/count").mkdir(parents=True)
    folder = writers.mtx(adata, tmp_path / "outs/count/filtered_feature_bc_matrix")
    if has_table:
        table = "sample_id,molecule_h5,day\nstim,a.h5,7\nctrl,b.h5,0\n"
        (tmp_path / "outs/aggregation.csv").write_text(table)
    run = cellsne.run(folder, tmp_path / "run", doublets="flag", until="doublets", **SMALL)
    obs = run.source.obs()
    assert obs["sample"].iloc[[149, 150]].tolist() == (
        ["stim", "ctrl"] if has_table else ["1", "2"]
    )
    assert ("day" in obs, run["doublets"].samples) == (has_table, 2)
    (shifted := tmp_path / "units.csv").write_text("sample_id,day\n,d\nstim,7\nctrl,0\n")
    with pytest.raises(cellsne.InputError, match="line 2: the library has no name"):
        cellsne.run(folder, run.path, libraries=str(shifted))
    assert (
        "sample" not in cellsne.run(folder, run.path, libraries="none", until="ingest").source.obs()
    )
