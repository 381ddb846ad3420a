import numpy as np
import pandas as pd
import pytest

from cellsne.errors import CellsneWarning, InputError
from cellsne.preprocess.conditions import choose_cells
from tests.support.counts import counts, preprocess

pytestmark = pytest.mark.quick

CELLS = pd.DataFrame(index=["AAAC-1", "AAAG-1", "a, b", "#4", "=5", "TTTT-1"])


def chosen(tmp_path, text, encoding="utf-8"):
    (tmp_path / "cells.csv").write_bytes(text.encode(encoding))
    return CELLS.index[choose_cells([str(tmp_path / "cells.csv")], CELLS)].tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "AAAC-1\nAAAG-1",
        "# from the lasso\r\n AAAC-1 \r\n\r\nAAAG-1\r\n",
        "Barcode,Cluster\nAAAC-1,B\nAAAG-1,T\n,\n",
        "cell_id;score\nAAAC-1;0,5\nAAAG-1;1,5\n",
        '"","x"\n"1","AAAC-1"\n"2","AAAG-1"\n',
        '"x"\n"1" "AAAC-1"\n"2" "AAAG-1"\n',
        "AAAC-1,B\tcells\nAAAG-1,T; naive\n",
        ",0\n0,AAAC-1\n1,AAAG-1\n",
        "sample\tbarcode\ns, 1\tAAAC-1\ns, 1\tAAAG-1\n",
    ],
)
def test_barcodes_are_read_as_loupe_r_pandas_and_excel_write_them(tmp_path, text, encoding):
    assert chosen(tmp_path, text, encoding) == ["AAAC-1", "AAAG-1"]


@pytest.mark.parametrize("text", ["a, b\n#4\n=5\n", 'cell,n\n"a, b",1\n#4,2\n\'=5,3\n'])
def test_a_name_may_look_like_syntax(tmp_path, text):
    assert chosen(tmp_path, text) == ["a, b", "#4", "=5"]


def test_barcodes_that_name_no_cell_are_reported(tmp_path):
    with pytest.warns(CellsneWarning, match="such as CCCC-1"):
        assert len(chosen(tmp_path, "AAAC-1\nCCCC-1\nAAAG-1\n")) == 2
    for text in ("", "AAAC\nAAAG\n"):
        with pytest.raises(InputError, match="none of the"):
            chosen(tmp_path, text)


@pytest.mark.parametrize("setting", ["gene_list", "exclude_genes"])
def test_genes_are_read_as_r_writes_them(tmp_path, setting):
    (tmp_path / "genes.csv").write_text('"","x"\n"1","gene3"\n"2","gene5"\n')
    run = preprocess(counts(), "normalize", **{setting: str(tmp_path / "genes.csv")})
    is_used = run["normalize"].gene_mask(run["filter"])
    assert np.flatnonzero(is_used == (setting == "gene_list")).tolist() == [3, 5]


@pytest.mark.parametrize(("reading", "excluded"), [("literal", 1), ("auto", 4)])
def test_the_mito_family_is_what_the_filters_count(reading, excluded):
    adata = counts()
    adata.var_names = ["MT-ND1", "ND2", "ND3", "COX1", *adata.var_names[4:]]
    run = preprocess(adata, "normalize", exclude_genes="mito", reading=reading)
    assert run["normalize"].excluded == excluded
