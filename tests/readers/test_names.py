"""Cells and genes are found under the names that other tools give them."""

import re

import numpy as np
import pandas as pd
import pytest

from cellsne.errors import InputError
from cellsne.preprocess.conditions import choose_cells
from cellsne.readers.names.cells import CellNames
from cellsne.readers.names.gene_names import GeneNames
from cellsne.readers.names.genes import match_genes, turned_into_dates
from cellsne.readers.names.spelling import AMBIGUOUS, NOT_FOUND
from cellsne.readers.samples.combine import settle
from cellsne.readers.text.columns import plain_numbers, typed
from tests.readers.writers import counts, mtx, read, remarks

CODES = ["".join(row) for row in np.random.default_rng(0).choice(list("ACGT"), (200, 16))]
# The two samples share two barcodes by chance.
BARCODES, SAMPLES = CODES[:50] + CODES[48:98], ["ctrl"] * 50 + ["2-stim"] * 50
LAYOUTS = {
    "combined": "{code}-1-{sample}",
    "aggr": "{code}-{number}",
    "seurat": "{sample}_{code}-1",
    "seurat numbered": "{code}-1_{number}",
    "anndata": "{code}-1-{index}",
    "archr": "{sample}#{code}-1",
    "velocyto": "{sample}:{code}x",
    "renamed": "lane{number}_{code}",
}


def spelled(layout):
    return [
        LAYOUTS[layout].format(code=code, sample=sample, number=at // 50 + 1, index=at // 50)
        for at, (code, sample) in enumerate(zip(BARCODES, SAMPLES, strict=True))
    ]


def make_names(name):
    return re.sub(r"^(?=\d)", "X", re.sub(r"[^\w.]", ".", name))


def cells(names, **columns):
    return CellNames(pd.DataFrame(columns, index=pd.Index(names, dtype=object)))


@pytest.mark.parametrize("ours", LAYOUTS)
def test_cells_of_two_samples_are_found_in_every_tool_s_spelling(ours):
    own = cells(spelled(ours))
    for theirs in LAYOUTS:
        for names in (spelled(theirs), map(make_names, spelled(theirs))):
            assert own.find(names).tolist() == list(range(100)), theirs
    assert own.find(BARCODES, SAMPLES).tolist() == list(range(100))
    assert own.find([BARCODES[0], BARCODES[49], CODES[150]]).tolist() == [0, AMBIGUOUS, NOT_FOUND]


def test_another_library_s_cells_are_not_taken_for_ours_and_a_guess_is_told():
    own, notes = cells([f"{code}-1" for code in BARCODES[50:]]), []
    assert own.find(spelled("aggr"), note=notes.append).tolist() == [-1] * 50 + list(range(50))
    assert len(notes) == 1
    assert (own.find(f"ctrl_{code}" for code in BARCODES[:50]) == NOT_FOUND).all()


def test_slides_that_share_every_barcode_are_never_paired_by_guess():
    own = cells([f"{code}-1-{slide}" for slide in "01" for code in CODES[:20]])
    assert (own.find(f"{code}-1_{slide}" for slide in "12" for code in CODES[:20]) < 0).all()


def test_wells_are_found_by_sample():
    wells, plates = ["A1", "A2", "A1"], ["p", "p", "q"]
    own = cells(["A1-p", "A2-p", "A1-q"], sample=plates, barcode=wells)
    assert own.find(["q_A1", "A1.p", "A2", "A1"]).tolist() == [2, 0, 1, AMBIGUOUS]
    assert own.find(wells, ["q", "other", "p"]).tolist() == [2, NOT_FOUND, 0]


GENES = ["HLA-A", "7SK", "NKX2-1", "Y_RNA", "TBCE", "TBCE-1", "RP11-34P13.7", "a", "A"]


def test_genes_meet_after_r_and_seurat_have_renamed_them():
    ours = pd.DataFrame(index=GENES)
    for names in ([make_names(g) for g in GENES], [g.replace("_", "-") for g in GENES]):
        _, (keys, others) = match_genes([ours, pd.DataFrame(index=names[::-1])])
        assert keys.get_indexer(others).tolist() == list(range(len(GENES)))[::-1]
        assert GeneNames(ours).find(names).tolist() == list(range(len(GENES)))


def test_a_typed_gene_is_found_in_any_case_but_two_species_do_not_meet():
    var = pd.DataFrame({"gene_ids": ["ENSG00000000001.4", "ENSG00000000002.1"]}, ["CD4", "HLA-A"])
    assert GeneNames(var).find(["hla.a", "ENSG00000000001.9", "CD8"]).tolist() == [1, 0, NOT_FOUND]
    _, (human, mouse) = match_genes([var, pd.DataFrame(index=["Cd4"])])
    assert not human.isin(mouse).any()


def test_day_numbers_are_dates_among_symbols_but_not_among_entrez_ids():
    assert turned_into_dates(pd.DataFrame(index=[*GENES, "43891", "44076"])) == ["43891", "44076"]
    assert turned_into_dates(pd.DataFrame(index=["920", "43891", "44076"])) == []


@pytest.mark.parametrize(
    ("values", "chosen"),
    [
        ("T, naive,B", [0, 2]),
        ("B, T, naive", [0, 2]),
        ('"T, naive",T', [0, 1]),
        ("T,B", [1, 2]),
        ("a,b,c,T, naive", [0, 3]),
    ],
)
def test_a_subset_lists_values_that_hold_commas(values, chosen):
    obs = pd.DataFrame({"type": ["T, naive", "T", "B", "a,b,c"]})
    assert np.flatnonzero(choose_cells([f"type={values}"], obs)).tolist() == chosen


def two_samples(folder):
    for number, name in enumerate(["GSM1_ctrl", "GSM2_stim"]):
        adata = counts(50, seed=number)
        adata.obs_names = [f"{code}-1" for code in BARCODES[50 * number :][:50]]
        mtx(adata, folder / "in" / name)
    return folder / "in"


def test_the_table_of_an_absent_sample_is_left_out_with_a_warning(tmp_path):
    tables = {"GSM1_types": BARCODES[:50], "GSM7_stim.anno": BARCODES[50:]}
    # It meets one cell by chance.
    tables["GSM8_other.anno"] = [BARCODES[0], *CODES[100:]]
    for name, codes in tables.items():
        (tmp_path / f"{name}.txt").write_text(
            "cell\tof\n" + "".join(f"{c}\t{name}\n" for c in codes)
        )
    source = read(two_samples(tmp_path), obs=tuple(str(tmp_path / f"{n}.txt") for n in tables))
    assert source.obs()["of"].tolist() == ["GSM1_types"] * 50 + ["GSM7_stim.anno"] * 50
    assert "GSM8_other.anno.txt was left out" in remarks(source)


@pytest.mark.parametrize("names", [[f"{c}-1" for c in CODES[:31]], [f"c{n}" for n in range(31)]])
@pytest.mark.parametrize("first", [0, 1])
def test_a_table_without_a_header_keeps_its_first_row(tmp_path, names, first):
    adata = counts(30)
    adata.obs_names = names[1:]
    rows = [f"{name},{'' if at == 1 else 'T'}{',' * first}\n" for at, name in enumerate(names)]
    (tmp_path / "types.csv").write_text("".join(rows[first:]))
    source = read(adata, obs=str(tmp_path / "types.csv"))
    assert source.obs()["types"].isna().tolist() == [True] + [False] * 29
    assert "has no header" in remarks(source)
    assert "no row in the metadata" not in remarks(source)


def test_a_subset_refuses_barcodes_that_fit_two_cells(tmp_path):
    (tmp_path / "cells.txt").write_text("\n".join(BARCODES[47:52]))
    with pytest.raises(InputError, match="fit more than one cell"):
        choose_cells([str(tmp_path / "cells.txt")], pd.DataFrame(index=spelled("aggr")))


def test_the_quick_reading_of_numbers_agrees_with_the_careful_one():
    rng, quick = np.random.default_rng(0), 0
    texts = ["1", "-0", "007", "0.5", "1.250", "-3e-2", "NA", "", "+1", "1" * 16, "2.", "1,5", "x"]
    for _ in range(2000):
        fields, separator = rng.choice(texts, 3).tolist(), rng.choice([",", ";"])
        if (numbers := plain_numbers(fields, separator)) is not None:
            careful = settle(np.array(typed(fields, separator, None, str), object))
            assert (numbers.dtype, numbers.tobytes()) == (careful.dtype, careful.tobytes())
            quick += 1
    assert quick > 50


@pytest.mark.parametrize(
    "layout", ["{}/outs/binned_outputs/square_{}um/filtered_feature_bc_matrix", "GSM1_{}_{}um"]
)
def test_one_bin_size_of_each_visium_hd_slide_is_read(tmp_path, layout):
    for seed, slide in enumerate("AB"):
        for size, bins in {"002": 64, "008": 16, "016": 8}.items():
            mtx(counts(bins, seed=seed + bins), tmp_path / layout.format(slide, size))
    source = read(tmp_path)
    assert source.obs()["sample"].value_counts().tolist() == [16, 16]
    assert re.search(r"chose \S*008um\S* over \S*016um\S*, \S*002um", remarks(source))
