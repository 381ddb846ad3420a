"""Tables and folders that hold more than genes and cells, against what was put into them."""

import csv
import gzip
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import cellsne
from cellsne import InputError
from cellsne.compat.reading import reading_rules
from cellsne.readers.formats import FORMATS
from cellsne.readers.names.mitochondria import mitochondrial
from cellsne.readers.summary import summarize
from cellsne.settings.inputs import InputSettings
from tests.readers import writers
from tests.readers.writers import expression, read, remarks, whole

pytestmark = [pytest.mark.quick, pytest.mark.second_set]

# What each case's note asks for, beyond its figures: words of a remark, and facts of the run.
LAYOUTS = {
    "htseq_merged.tsv": ("__no_feature", {}),
    "star_per_cell": ("unstranded column", {}),
    "htseq_per_cell": ("each file is one cell", {}),
    "gene_length_column.tsv": ("gene_length", {}),
    "trailing_symbol.csv": ("symbol", {}),
    "numeric_annotation_rows.txt.gz": ("guess", {"values": "logged"}),
    "text_annotation_rows.csv": ("donor", {"obs": ["cluster", "donor"]}),
    "cosmx_exprMat_file.csv": ("fov", {"obs": ["fov", "cell_ID"]}),
    "merscope_cell_by_gene.csv": ("Blank-", {"features": 382}),
    "abseq_RSEC_MolsPerCell.csv": ("pAbO", {"features": 387}),
    "rhapsody_folder": ("chose s1_RSEC_MolsPerCell", {}),
    "s1_Expression_Data.st": ("long table", {}),
    "umi_tools_long.tsv": ("long table", {}),
    "parse_all_sample": ("chose all-sample", {}),
    "alevin_fry_usa": ("U+S+A", {}),
    "kallisto_nac": ("chose counts_unfiltered/cells_x_genes.total", {}),
    "cellbender": ("chose output_filtered.h5", {}),
    "counts_and_tpm": ("chose GSE000000_counts.csv", {"values": "counts"}),
    "geo_mtx_sizes_in_names": ("Barcode", {"obs": ["Patient", "Tissue"]}),
    "features_symbol_first": ("before the IDs", {"mitochondrial": 13}),
    "mito_no_prefix.csv": ("", {"mitochondrial": 13}),
    "ercc.csv": ("ERCC-", {"features": 397}),
    "two_columns_no_header.txt": ("one cell", {}),
}


@pytest.mark.parametrize("case", LAYOUTS)
def test_each_layout_gives_its_expected_figures(case, shared_data):
    with (shared_data / "layouts/expected.tsv").open() as table:
        expected = {row["path"]: row for row in csv.DictReader(table, delimiter="\t")}
    assert expected.keys() == LAYOUTS.keys()
    summary = summarize([shared_data / "layouts" / case], InputSettings())
    for figure in ("cells", "features", "nonzeros", "sum"):
        assert summary[figure] == pytest.approx(float(expected[case][figure]), abs=0.05)
    words, facts = LAYOUTS[case]
    assert words in " ".join(summary["notes"])
    assert facts.items() <= summary["run"].items()
    assert summary["mitochondrial"] == facts.get("mitochondrial", 0)


def assert_holds(source, frame):
    assert source.obs().index.tolist() == frame.index.tolist()
    assert source.var().index.tolist() == frame.columns.tolist()
    np.testing.assert_allclose(whole(source), frame, rtol=1e-6)


def saved(frame, folder, name="counts.csv", **options):
    frame.to_csv(folder / name, **options)
    return folder / name


def annotations_of(frame, rng):
    count = len(frame)
    return {
        "Batch": rng.integers(1, 4, count),
        "cluster": rng.geometric(0.3, count) - 1,
        "nCount_RNA": np.rint(frame.sum(axis=1)).to_numpy(int),
        "percent.mt": rng.random(count).round(3),
        "UMAP_1": rng.normal(size=count).round(3),
        "cell type": rng.choice(["T cell", 'B "naive"', "NK, dim"], count),
        "donor": rng.choice(["d1", "d2"], count),
        "sample_id": np.where(rng.random(count) < 0.1, np.nan, 7),
    }


@pytest.mark.parametrize("seed", range(24))
def test_annotations_on_any_side_of_a_table_become_annotations(seed, tmp_path):
    rng, frame = np.random.default_rng(seed), expression(seed=seed)
    if is_logged := seed % 3 == 0:
        frame = np.log1p(1e4 * frame.div(frame.sum(axis=1), axis=0)).round(4)
    extra = pd.DataFrame(annotations_of(frame, rng), frame.index)
    extra = extra[rng.permutation(extra.columns)[: rng.integers(1, 7)]]
    cut = rng.integers(len(extra.columns) + 1)
    table = pd.concat([extra.iloc[:, :cut], frame, extra.iloc[:, cut:]], axis=1)
    table = table.T if seed % 2 else table
    source = read(saved(table, tmp_path, sep=",\t;"[seed // 2 % 3], na_rep="NA"))
    assert_holds(source, frame)
    assert source.values == ("logged" if is_logged else "counts")
    for name, column in extra.items():
        assert name in remarks(source)
        assert source.obs()[name].astype(column.dtype).equals(column.rename_axis(None))


@pytest.mark.parametrize("seed", range(12))
def test_genes_with_the_names_of_annotations_stay_genes(seed, tmp_path):
    names = ["SET", "MARCH1", "Batch", "N_1", "Cluster", "GC", "ERCC1", "BLNK", "TIME", "Y"]
    frame = expression(seed=seed)
    names = np.random.default_rng(seed).permutation(names).tolist()
    frame.columns = [*names[:5], *frame.columns[5:-5], *names[5:]]
    assert_holds(read(saved(frame.T if seed % 2 else frame, tmp_path)), frame)


def test_the_flag_decides_what_was_a_guess(tmp_path):
    frame = expression()
    table = frame.assign(Zone=frame.iloc[:, 0], batch=np.arange(len(frame)) % 2)
    for path in (saved(table, tmp_path), saved(table.T, tmp_path, "turned.csv")):
        assert_holds(read(path), table.drop(columns="batch"))
        assert_holds(read(path, annotations="none"), table)
        assert_holds(read(path, reading="literal"), table)
        assert_holds(read(path, annotations=("Zone", "batch")), frame)
        with pytest.raises(InputError, match="no row or column called 'zone'"):
            read(path, annotations="zone")


def test_a_row_of_totals_is_known_under_any_name(tmp_path):
    frame = expression()
    assert_holds(read(saved(frame.assign(GESAMT=frame.sum(axis=1)).T, tmp_path)), frame)


def test_what_describes_genes_is_no_cell(tmp_path):
    frame = expression()
    table = frame.T.assign(avg_expr=frame.mean(), biotype="protein coding", gene_length=1234)
    for path in (saved(table, tmp_path), saved(table.T, tmp_path, "turned.csv")):
        source = read(path)
        assert_holds(source, frame)
        assert set(source.var()) == {"avg_expr", "biotype", "gene_length"}


def test_a_row_of_text_among_the_genes_is_refused_until_it_is_named(tmp_path):
    frame = expression(genes=140)
    table = frame.copy()
    table.insert(70, "origin", "gut")
    with pytest.raises(InputError, match=r"line 72(?s:.*)--annotations 'origin'"):
        read(saved(table.T, tmp_path))
    assert_holds(read(tmp_path / "counts.csv", annotations="origin"), frame)


def test_the_background_of_cosmx_is_no_cell(tmp_path):
    frame = expression()
    fov, cell = np.divmod(np.arange(len(frame)), 20)
    table = pd.concat([pd.DataFrame({"fov": fov + 1, "cell_ID": cell}, frame.index), frame], axis=1)
    source = read(saved(table, tmp_path, index=False))
    assert_holds(source, frame.set_axis(map("{}_{}".format, fov + 1, cell))[cell > 0])
    assert "3 rows of cell 0" in remarks(source)


@pytest.mark.parametrize("write", [writers.h5ad, writers.tenx, lambda a, f: a])
def test_controls_are_left_out_of_any_format_and_kept_on_request(write, tmp_path):
    controls = ["ERCC-00002", "Blank-7", "NegPrb3", "CD4|CD4|AHS0032|pAbO", "NegControlProbe_0002"]
    genes = ["ERCC1", "ERCC6L2", "BLANK", "NEGR1", "ADTRP"]
    adata = writers.counts(genes=11)
    adata.var_names = [*genes, *controls, "__no_feature"]
    source = read(write(adata, tmp_path))
    assert_holds(source, adata.to_df()[genes])
    assert "3 Negative Control such as Blank-7" in remarks(source)
    assert_holds(read(write(adata, tmp_path), feature_types="all"), adata.to_df().iloc[:, :10])
    assert_holds(read(write(adata, tmp_path), reading="literal"), adata.to_df())


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", "{gene}\t{count}"),
        ("gene,reads\n", "{gene},{count}"),
        ("# title\nGeneid,Chr,Start,End,Strand,Length,a.bam\n", "{gene},1,5,9,+,4,{count}"),
        ("gene_id,transcript_id(s),length,expected_count,TPM\n", "{gene},t,9,{count}.00,3.1"),
        ("Name\tLength\tEffectiveLength\tTPM\tNumReads\n", "{gene}\t9\t8\t3.1\t{count}"),
    ],
)  # fmt: skip
def test_files_of_one_cell_each_are_one_sample(header, line, tmp_path):
    frame = expression(8).set_axis([f"well{n}" for n in range(8)])
    for number, (name, cell) in enumerate(frame.iterrows()):
        # Some tools list only the genes that they saw.
        listed = cell[cell > 0] if number else cell
        text = "".join(line.format(gene=g, count=n) + "\n" for g, n in listed.items())
        (tmp_path / f"{name}.txt.gz").write_bytes(gzip.compress((header + text).encode()))
    assert_holds(read(sorted(tmp_path.iterdir())), frame)
    (tmp_path / "plates.csv").write_text(
        "well,row,day\n" + "".join(f"w{n},{n},1\n" for n in range(8))
    )
    assert_holds(read(tmp_path), frame)


@pytest.mark.parametrize(("share", "column"), [(0.5, 0), (0.95, 1), (0.05, 2)])
def test_stars_column_follows_the_strandedness(share, column, tmp_path):
    frame = expression(3).set_axis(["a", "b", "c"])
    forward = pd.DataFrame(
        np.random.default_rng(0).binomial(frame, share), frame.index, frame.columns
    )
    columns = [frame, forward, frame - forward]
    for cell in frame.index:
        head = "".join(f"N_{what}\t9000\t9000\t0\n" for what in ("unmapped", "noFeature"))
        body = pd.concat([each.loc[cell] for each in columns], axis=1).to_csv(
            sep="\t", header=False
        )
        (tmp_path / f"{cell}_ReadsPerGene.out.tab").write_text(head + body)
        (tmp_path / f"{cell}_SJ.out.tab").write_text("chr1\t5\t9\t1\t1\t0\t3\t0\t20\n" * 5)
    assert_holds(read(tmp_path), columns[column])
    assert_holds(read(tmp_path, layer="reverse"), columns[2])


@pytest.mark.parametrize("seed", range(8))
def test_a_long_table_reads_as_its_pivot(seed, tmp_path):
    frame = expression(20, seed=seed)
    long = frame.rename_axis(index="barcode", columns="gene").stack().rename("umis").reset_index()
    long = long[long["umis"] > 0].sample(frac=1, random_state=seed)
    long = long[["gene", "barcode", "umis"]] if seed & 1 else long
    source = read(saved(long, tmp_path, index=False, header=bool(seed & 2), sep=",\t"[seed // 4]))
    assert source.shape == (20, frame.any().sum())
    assert_holds(source, frame.loc[source.obs().index, source.var().index])


def test_a_long_table_keeps_samples_apart_and_names_a_faulty_line(tmp_path):
    text = "sample,cell,gene,count\na,c1,ACTB,1\nb,c1,ACTB,2\nb,c1,CD4,3\n"
    (tmp_path / "a.csv").write_text(text)
    assert whole(read(tmp_path / "a.csv")).tolist() == [[1, 0], [2, 3]]
    (tmp_path / "a.csv").write_text(text + "b,c1,CD4,3\n" * 50 + "a,c2,CD4,x\n")
    with pytest.raises(InputError, match="line 55: 'x' is not a plain number"):
        read(tmp_path / "a.csv")


def test_alevins_three_columns_are_added_up(tmp_path):
    states = [expression(seed=seed) for seed in range(3)]
    scipy.io.mmwrite(tmp_path / "quants_mat.mtx", sp.coo_matrix(np.hstack(states)))
    genes = [f"{gene}{end}" for end in ("", "-U", "-A") for gene in states[0]]
    (tmp_path / "quants_mat_cols.txt").write_text("\n".join(genes))
    (tmp_path / "quants_mat_rows.txt").write_text("\n".join(states[0].index))
    assert_holds(read(tmp_path), sum(states))
    assert_holds(read(tmp_path, layer="S+A"), states[0] + states[2])


def test_a_matrix_may_be_named_by_tables_with_headers(tmp_path):
    frame = expression()
    scipy.io.mmwrite(tmp_path / "GSE1_counts.mtx", sp.coo_matrix(frame.T))
    saved(
        pd.DataFrame({"Tissue": "gut", "name": frame.index}),
        tmp_path,
        "GSE1_metadata.csv",
        index=False,
    )
    (tmp_path / "GSE1_genes.txt").write_text("\n".join(["GeneSymbol", *frame.columns]))
    assert_holds(read(tmp_path), frame)


VERSIONS = {
    "scaled": lambda f, rng: 1e6 * (f / rng.uniform(0.5, 9, f.shape[1])).div(f.sum(axis=1), axis=0),
    "logged": lambda f, rng: np.log1p(1e4 * f.div(f.sum(axis=1), axis=0)).iloc[5:, ::-1],
    "standardised": lambda f, rng: (np.log1p(f) - np.log1p(f).mean()) / (np.log1p(f).std() + 0.1),
    "reads": lambda f, rng: f + rng.poisson(3 * f),
    "cellbender": lambda f, rng: f - rng.binomial(f, 0.2),
    "some, renamed": lambda f, rng: f[10:40].rename(lambda name: f"x_{name[:-2]}"),
}


@pytest.mark.parametrize("version", VERSIONS)
def test_the_raw_counts_are_chosen_among_versions_of_the_same_cells(version, tmp_path):
    frame = expression(genes=200)
    paths = [
        saved(VERSIONS[version](frame, np.random.default_rng(0)), tmp_path, f"a_{version}.csv")
    ]
    paths.append(saved(frame, tmp_path, "b.csv"))
    source = read(tmp_path)
    assert_holds(source, frame)
    assert "chose b.csv" in remarks(source)
    if version == "reads":
        assert "count twice" in remarks(read(paths))
        assert read(tmp_path, reading="literal").shape[0] == 120


@pytest.mark.parametrize("depth", [0.3, 3, 300])
def test_samples_that_merely_share_barcodes_stay_apart(depth, tmp_path):
    """Even if each well has the same type of cell, at the same depth, in every plate."""
    rng, frame = np.random.default_rng(0), expression(genes=200)
    means = depth * rng.gamma(0.3, 3, (3, 200))[np.arange(60) % 3] * rng.uniform(0.5, 2, (60, 1))
    for name in ("tumor", "norm", "tpm"):
        saved(pd.DataFrame(rng.poisson(means), frame.index, frame.columns), tmp_path, f"{name}.csv")
    assert read(tmp_path).shape == (180, 200)


def test_cell_ranger_is_chosen_over_cellbender_and_read_in_place(tmp_path):
    frame = expression(genes=200)
    adata = writers.annotated(sp.csr_matrix(frame.to_numpy("f4")))
    thinned = writers.annotated(sp.csr_matrix(np.random.default_rng(0).binomial(frame, 0.8)))
    writers.tenx(thinned, tmp_path).rename(tmp_path / "cellbender_filtered.h5")
    writers.tenx(adata, tmp_path).rename(tmp_path / "filtered_feature_bc_matrix.h5")
    assert_holds(read(tmp_path), adata.to_df())


def test_spliced_and_unspliced_counts_are_one_sample(tmp_path):
    adata = writers.counts()
    for name, each in {"spliced": adata, "unspliced": writers.counts(seed=1)}.items():
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", each.X)
        (tmp_path / f"{name}.barcodes.txt").write_text("\n".join(adata.obs_names))
        (tmp_path / f"{name}.genes.txt").write_text("\n".join(adata.var_names))
    assert_holds(read(tmp_path), adata.to_df())


@pytest.mark.parametrize(
    ("found", "others"),
    [
        ("ND1 ND4L COX1 COX2 CYTB ATP6 RNR2 TRNL1", "COX4I1 COX10 ATP6V0C ATP8A1 NDUFA1 TRNT12"),
        ("COX1 COX3 COB OLI1 21S_rRNA", "RNR1 RNR2 COX4 ATP1"),
        ("MTND1 MTCO1 MTCYB", "MTND1P23 MTOR"),
        ("ENSG00000198804|MT-CO1 ENSG00000198888.2_MT-ND1 4512|MT-CO2", "ENSG00000198793|MTOR"),
        ("ND1|ENSGALG00000042750 ND2__chrM COX3|4514", "ACTB|60"),
        ("ATMG00160 Q0045", "AT1G01010 YAL001C"),
        ("FBgn0013674 WBGene00010964 ENSDARG00000063905.3 ENSRNOG00000034234", "FBgn0000490"),
        ("", "COX1 COX2 CD3E"),
    ],
)
def test_mitochondrial_genes_are_found_however_they_are_spelled(found, others):
    names = found.split() + others.split()
    expected = [name in found.split() for name in names]
    assert mitochondrial(pd.DataFrame(index=names)).tolist() == expected
    numbered = pd.DataFrame({"V2": names}, index=map(str, range(len(names))))
    assert mitochondrial(numbered).tolist() == expected


@pytest.mark.parametrize(
    ("fields", "values", "remark"),
    [
        (["1.5", "#DIV/0!", "3"], [1.5, None, 3], "line 3: the column 'x' of the cell .*'#DIV/0!'"),
        (["1,5", "2", "#WERT!"], [1.5, 2, None], "line 4.*'#WERT!'.*missing"),
        (["1,250.5", "980.5", "1,000"], [1250.5, 980.5, 1000], "^$"),
        (["1.250,5", "3", "1.000.000"], [1250.5, 3, 1e6], "^$"),
        (["1,250", "3", "4"], ["1,250", "3", "4"], "line 2.*'1,250'.*kept as text"),
        (["0.5", "n.d.", "4"], ["0.5", "n.d.", "4"], "line 3.*'n.d.'.*kept as text"),
        (["T", "#1!", "007"], ["T", "#1!", "007"], "^$"),
    ],
)
def test_a_spreadsheets_numbers_are_numeric_or_named(fields, values, remark, tmp_path):
    table = pd.DataFrame({"barcode": writers.barcodes(3), "x": fields})
    source = read(writers.counts(3), obs=str(saved(table, tmp_path, index=False)))
    assert [None if pd.isna(value) else value for value in source.obs()["x"]] == values
    assert re.search(remark, remarks(source))


def test_a_workbook_reads_as_its_table_and_may_hold_metadata(tmp_path):
    frame = expression(12, 30)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Counts of May"]}).to_excel(book, sheet_name="Notes")
        (frame.T / 3).to_excel(book, sheet_name="TPM")
        frame.T.assign(symbol=frame.columns).to_excel(book, sheet_name="Raw", startrow=2)
    pd.DataFrame({"cell": frame.index, "dose": 2.5}).to_excel(tmp_path / "m.xlsx", index=False)
    source = read(tmp_path / "a.xlsx", obs=str(tmp_path / "m.xlsx"))
    assert_holds(source, frame)
    assert "worksheet 'Raw'" in remarks(source)
    assert (source.obs()["dose"] == 2.5).all()
    writers.gzipped(tmp_path / "a.xlsx")
    assert_holds(read(tmp_path), frame)
    assert_holds(read(tmp_path / "a.xlsx.gz", worksheet="TPM"), frame / 3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_mudata_gives_its_rna(tmp_path):
    import mudata

    rna, protein = writers.counts(), writers.counts(genes=5, seed=1)
    protein.var_names = [f"CD{n}" for n in range(5)]
    both = mudata.MuData({"prot": protein, "rna": rna})
    both.obs["day"] = np.arange(30)
    both.write(tmp_path / "a.h5mu")
    source = read(tmp_path)
    assert_holds(source, rna.to_df())
    assert source.obs()["day"].tolist() == list(range(30))
    assert "and not prot" in remarks(source)
    assert_holds(read(tmp_path / "a.h5mu", modality="prot"), protein.to_df())


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_mudata_gives_its_joint_embedding_for_the_cells_of_any_modality(tmp_path):
    import mudata

    rna, protein = writers.counts(25), writers.counts(genes=5, seed=1)
    rna.obs["day"], protein.var_names = np.arange(25), [f"CD{n}" for n in range(5)]
    both = mudata.MuData({"rna": rna, "prot": protein})
    both.obsm["X_mofa"] = np.random.default_rng(0).normal(size=(30, 4)).astype("f4")
    both.write(tmp_path / "a.h5mu")
    source = read(tmp_path / "a.h5mu", use_rep="X_mofa")
    np.testing.assert_array_equal(writers.whole(source), both.obsm["X_mofa"])
    np.testing.assert_array_equal(source.obs()["day"], rna.obs["day"].reindex(both.obs_names))
    with pytest.raises(InputError, match=r"one of: X, X_mofa\."):
        read(tmp_path / "a.h5mu", use_rep="X_wnn")


def test_alevins_binary_matrix_is_named_and_its_tables_are_not_read_instead(tmp_path):
    (tmp_path / "alevin").mkdir()
    (tmp_path / "alevin/quants_mat.gz").write_bytes(gzip.compress(bytes(range(200))))
    saved(expression(genes=9), tmp_path / "alevin", "featureDump.txt", sep="\t")
    for given in (tmp_path, tmp_path / "alevin/quants_mat.gz"):
        with pytest.raises(InputError, match=r"alevin's binary(?s:.*)--dumpMtx"):
            read(given)


def test_a_file_of_one_long_line_is_refused_in_little_memory(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.writelines([b"1,2," * 2**18] * 100 + [b"\n"])
    tracemalloc.start()
    with pytest.raises(InputError, match="is one line of 100 MiB"):
        read(tmp_path / "a.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / "a.csv").unlink()
    assert peak < 40 * 2**20


def test_the_last_net_catches_a_heavy_feature_and_copied_cells(tmp_path):
    frame = expression(genes=100)
    frame.iloc[:, 50] = 2000
    frame.iloc[40:] = frame.iloc[:20].to_numpy()
    path = saved(frame, tmp_path)
    with pytest.warns(cellsne.CellsneWarning) as caught:
        cellsne.run(path, tmp_path / "run", min_genes=1, until="filter")
    inspected = summarize([path], InputSettings())["warnings"]
    for said in (inspected, [str(warning.message) for warning in caught]):
        assert f"{frame.columns[50]!r} holds" in " ".join(said)
        assert "20 of 60 cells are exact copies" in " ".join(said)


def test_the_formats_of_release_0_2_are_named_as_the_readers_name_them():
    assert set(reading_rules("literal").formats) < {format.name for format in FORMATS}
