import codecs

import numpy as np
import pytest

from cellsne import InputError
from cellsne.readers.text import decoding
from tests.readers.writers import barcodes, read, remarks, whole

pytestmark = pytest.mark.second_set

CELLS = barcodes(3)
GENES = ["ACTB", "NA", "Gène", "CD3E"]
VALUES = np.array([[1, 0, 12], [0, 2.5, 0], [300, 0, 0], [0, 0, 1]])
CLEAN = (
    f",{','.join(CELLS)}\nACTB,1,0,12\nNA,0,2.5,0\nGène,300,0,0\nCD3E,0,0,1\n"
)  # fmt: skip


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quoted(line):
    return ",".join(f'"{field}"' for field in line.split(","))


# Ways in which people and their programs save one table.
SAVED = {
    "clean": lambda t: t.encode(),
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda t: codecs.BOM_UTF16_BE + t.encode("utf-16-be"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-le"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "Windows code page": lambda t: t.encode("cp1252"),
    "mixed encodings": lambda t: t.encode().replace("ë".encode(), b"\xeb"),
    "CRLF": lambda t: t.replace("\n", "\r\n").encode(),
    "CR": lambda t: t.replace("\n", "\r").encode(),
    "no last newline": lambda t: t.rstrip().encode(),
    "semicolons": lambda t: t.replace(",", ";").replace("2.5", "2,5").encode(),
    "quotes": lambda t: each_line(t, quoted).encode(),
    "quoted decimal comma": lambda t: t.replace("2.5", '"2,5"').encode(),
    "blank lines": lambda t: ("\n" + t.replace("\n", "\n\n") + ",,,\n").encode(),
    "title": lambda t: f"Experiment 3 of the spring\n\n{t}".encode(),
    "padded title": lambda t: f"Experiment 3,,,\n{t}".encode(),
    "title with a comma": lambda t: f"Experiment 3, spring\n{t}".encode(),
    "separator hint": lambda t: ("sep=;\n" + t.replace(",", ";")).encode(),
    "trailing separator": lambda t: t.replace("\n", ",\n").encode(),
    "padding": lambda t: t.replace(",", " , ").encode(),
}


def table(tmp_path, content, **settings):
    path = tmp_path / "counts.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, **settings)


@pytest.mark.parametrize("corner", [",", "", "Gene,"])
@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_alike_however_it_was_saved(way, corner, tmp_path):
    source = table(tmp_path, SAVED[way](corner + CLEAN[1:]))
    assert (source.obs().index.tolist(), source.var().index.tolist()) == (CELLS, GENES)
    np.testing.assert_array_equal(whole(source), VALUES.T)
    assert "rows are genes" in remarks(source)


def test_a_guessed_code_page_is_reported_and_can_be_named(tmp_path):
    content = CLEAN.replace("Gène", "Ген").encode("cp1251")
    assert "--encoding" in remarks(table(tmp_path, content))
    assert table(tmp_path, content, encoding="cp1251").var().index[2] == "Ген"
    with pytest.raises(InputError, match="no encoding called"):
        table(tmp_path, content, encoding="zlib")


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_decoding_does_not_depend_on_where_the_pieces_end(size, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_CHUNK_BYTES", size)
    text = "x" * 65530 + "\né\n€\n" * 9
    for encoding in ("utf-8", "utf-16", "cp1252"):
        (tmp_path / "a").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert decoding.read_text(tmp_path / "a") == text


def test_numbers_parse_as_python_parses_them(tmp_path):
    rng = np.random.default_rng(0)
    numbers = rng.random(500) * 10.0 ** rng.integers(-12, 12, 500)
    spellings = ["{!r}", "{:.3e}", "{:E}", "{:.25f}", "+{:.0f}", "{:.0f}."]
    rows = [[form.format(float(number)) for number in numbers] for form in spellings]
    lines = [["", *barcodes(500)]] + [[f"gene{k}", *row] for k, row in enumerate(rows)]
    source = table(tmp_path, "\n".join(map(",".join, lines)))
    np.testing.assert_array_equal(whole(source).T, np.array(rows, float).astype(np.float32))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("NA,0,2", "line 4: the row has 3 fields where 4"),
        ("NA,0,2,0,7", "line 4: the row has 5 fields where 4"),
        ("NA", "line 4: the row has 1 fields where 4"),
        ("NA,0,two,0", f"line 4: 'two' in column '{CELLS[1]}' is not a number"),
        ("NA,0,,0", "line 4: '' in column"),
        ("NA,NaN,0,0", "line 4: 'NaN' in column"),
        ("NA,0,1.2.3,0", "line 4: '1.2.3'"),
        ("NA,0,1 000,0", "line 4: '1 000'"),
        ('NA,0,"1,200",0', "line 4: a number written like 1,234 could"),
        ('NA,0.5,"1,5",0', "with a point .line 4. and with a comma"),
        ("NA,0,1e99,0", f"cell '{CELLS[1]}'.* infinite"),
    ],
)
def test_a_faulty_row_is_refused_with_its_line(row, message, tmp_path):
    with pytest.raises(InputError, match=message):
        table(tmp_path, CLEAN.replace("NA,0,2.5,0", f"\n{row}"))


@pytest.mark.parametrize("missing", [2, 5, 7])
def test_a_header_that_lacks_several_names_is_never_taken_for_a_title(missing, tmp_path):
    rows = [f"gene{k}," + ",".join(str(10 * k + j) for j in range(10)) for k in range(5)]
    with pytest.raises(InputError):
        table(tmp_path, "\n".join([",".join(barcodes(11 - missing)), *rows]))


@pytest.mark.parametrize(
    ("cells", "genes"),
    [
        (barcodes(3), ["7157", "1956", "672"]),
        (["p1_A1", "p1_A2", "p1_B1"], ["ENSMUSG00000026034.17", "ENSMUSG00000092572.7"]),
        (["A1", "B2", "C3"], ["Actb", "Xist", "Rpl13"]),
        (["1", "2", "3"], ["Adh", "eve", "ftz", "wg", "hh", "dpp", "Ubx", "sna", "twi"]),
        (["cell_1", "cell_2"], ["a", "b", "c"]),
    ],
)
def test_orientation_follows_from_the_names(cells, genes, tmp_path):
    for rows, columns in [(cells, genes), (genes, cells)]:
        lines = [["", *columns]] + [[name] + ["1"] * len(columns) for name in rows]
        source = table(tmp_path, "\n".join(map(",".join, lines)))
        assert (source.obs().index.tolist(), source.var().index.tolist()) == (cells, genes)


@pytest.mark.parametrize(
    "text", [",a,b,c\nx,1,1,2\ny,1,0,3\n", "1 1 2\n1 0 3\n", "a,b,c\n1,1,2\n1,0,3"]
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(text, tmp_path):
    with pytest.raises(InputError, match="--cells-in rows"):
        table(tmp_path, text)
    values = np.array([[1, 1, 2], [1, 0, 3]])
    np.testing.assert_array_equal(whole(table(tmp_path, text, cells_in="rows")), values)
    np.testing.assert_array_equal(whole(table(tmp_path, text, cells_in="columns")), values.T)


def test_leading_columns_that_describe_genes_are_not_taken_for_cells(tmp_path):
    rows = [f"ENSG{k:011}\t{name}\t900\t{k}\t1" for k, name in enumerate(["MT-CO1", "ACTB", "NA"])]
    text = "\n".join(["# Program:featureCounts", "Geneid\tSymbol\tLength\ta.bam\tb.bam", *rows])
    source = table(tmp_path, text)
    np.testing.assert_array_equal(whole(source), [[0, 1, 2], [1, 1, 1]])
    assert source.mitochondrial().tolist() == [True, False, False]


def test_gene_names_that_became_dates_get_a_warning(tmp_path):
    text = CLEAN.replace("NA,", "1-Mar,").replace("Gène", "2020-09-02")
    assert "dates (1-Mar, 2020-09-02)" in remarks(table(tmp_path, text))
    assert "dates" not in remarks(table(tmp_path, CLEAN.replace("NA,", "SEPT2,")))


def test_a_spreadsheets_totals_are_not_taken_for_a_gene_or_a_cell(tmp_path):
    lines = CLEAN.splitlines()
    rows = [f"{line},{total}" for line, total in zip(lines, ["Sum", *VALUES.sum(1)], strict=True)]
    source = table(tmp_path, "\n".join([*rows, "TOTAL,301,2.5,13,316.5"]))
    np.testing.assert_array_equal(whole(source), VALUES.T)
    assert "'TOTAL' were left out" in remarks(source)
