"""Files that are not read: what each is, and the way from it to counts."""

import re

from cellsne.readers.contract import NotCounts, Probe

_FROM_R = (
    "In R, write the counts with DropletUtils::write10xCounts(folder, counts), "
    "or as .h5ad with zellkonverter::writeH5AD, and give that."
)
_FROM_READS = "Count the reads with Cell Ranger, STARsolo or kallisto, and give its output folder."
_AS_CSV = "Save the sheet as CSV, and give that."
_UNPACK = "Unpack it, and give the result."
# The start of the decompressed content, what it shows the file to be, and the way to counts.
_FOREIGN = [
    (rb"[XB]\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d+\n", "an R object (.rds)", _FROM_R),
    (rb"RD[XAB][23]\n", "an R workspace (.RData)", _FROM_R),
    (rb"BAM\x01", "a BAM file of aligned reads", _FROM_READS),
    (rb"CRAM[\x01-\x04]", "a CRAM file of aligned reads", _FROM_READS),
    (rb"@(HD|SQ)\t", "a SAM file of aligned reads", _FROM_READS),
    (rb"@[^\n]*\n[ACGTNacgtn.]+\r?\n\+", "a FASTQ file of reads", _FROM_READS),
    (rb"BUS\x00", "a BUS file", "Run bustools count on it, and give the .mtx file."),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", _AS_CSV),
    (rb"(?s)PK\x03\x04.*(\[Content_Types\]\.xml|xl/w|opendocument)", "a workbook", _AS_CSV),
    (rb"%PDF-", "a PDF document", "Give the count matrix."),
    (rb"PAR1", "a Parquet file", "Save the counts as .h5ad or CSV, and give that."),
    (rb"\x93NUMPY", "a NumPy array", "Wrap it in an AnnData, or give it to cellsne.TSNE."),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with git lfs pull."),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml|!--)",
        "an HTML or XML page, probably the error page of a failed download",
        "Open it in a browser to see what it says, and download the data again.",
    ),
]


def refuse_unread(probe: Probe) -> None:
    name, root = probe.file.name, probe.root
    for pattern, what, remedy in _FOREIGN:
        if re.match(pattern, probe.start):
            raise NotCounts(f"{name} is {what}, not a count matrix that can be read.", remedy)
    if "mod" in root and "X" not in root:
        raise NotCounts(
            f"{name} is a MuData file of several modalities.",
            "Save one of them with mdata['rna'].write_h5ad(path), and give that.",
        )
    if "umi" in root and ("barcode_idx" in root or "barcode" in root):
        raise NotCounts(
            f"{name} is Cell Ranger's molecule_info.h5, which lists molecules.",
            "Give filtered_feature_bc_matrix.h5 from the same folder.",
        )
    if "assays" in root and "obs" not in root:
        raise NotCounts(f"{name} is an h5Seurat file.", _FROM_R)
