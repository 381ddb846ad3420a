"""Files that are not read: what each is, and the way from it to counts."""

import re

from cellsne.readers.contract import NotCounts, Probe
from cellsne.readers.text.decoding import is_text

_FROM_R = "Load it in R, save it with saveRDS, and give that file."
_FROM_READS = "Count the reads with Cell Ranger, STARsolo or kallisto, and give its output folder."
_AS_CSV = "Save it as .xlsx or CSV, and give that."
_IN_ANNDATA = "Load it in Python, and wrap it in an AnnData or give it to cellsne.TSNE."
_UNPACK = "Unpack it, and give the result."
# The start of the decompressed content, what it shows the file to be, and the way to counts.
_FOREIGN = [
    (rb"BAM\x01", "a BAM file of aligned reads", _FROM_READS),
    (rb"CRAM[\x01-\x04]", "a CRAM file of aligned reads", _FROM_READS),
    (rb"@(HD|SQ)\t", "a SAM file of aligned reads", _FROM_READS),
    (rb"@[^\n]*\n[ACGTNacgtn.]+\r?\n\+", "a FASTQ file of reads", _FROM_READS),
    (rb"BUS\x00", "a BUS file", "Run bustools count on it, and give the .mtx file."),
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook (.xls)", _AS_CSV),
    (rb"(?s)PK\x03\x04.{26}mimetype.*opendocument", "an OpenDocument file (.ods)", _AS_CSV),
    (rb"\x0b\x0e\x0a[\x0c\xc1]", "an R object (.qs)", _FROM_R),
    (
        rb"MATLAB \d\.\d MAT-file",
        "a MATLAB file",
        "Save the counts with writetable, and give that.",
    ),
    (rb"ARROW1|FEA1", "a Feather file", "Save the counts as .h5ad or CSV, and give that."),
    (rb"(?s)PK\x03\x04.{26}\w+\.npy", "a NumPy or SciPy archive (.npz)", _IN_ANNDATA),
    (rb"\x80[\x04\x05]\x95", "a Python pickle", _IN_ANNDATA),
    (rb"%PDF-", "a PDF document", "Give the count matrix."),
    (rb"PAR1", "a Parquet file", "Save the counts as .h5ad or CSV, and give that."),
    (rb"\x93NUMPY", "a NumPy array", _IN_ANNDATA),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with git lfs pull."),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml|!--)",
        "an HTML or XML page, probably the error page of a failed download",
        "Open it in a browser to see what it says, and download the data again.",
    ),
]
# Binary files that have no signature.
_BY_NAME = [
    (
        r"quants_mat\.gz$",
        "alevin's binary matrix",
        "Run salmon alevin with --dumpMtx and give its folder, or load it in R with "
        'tximport(file, type = "alevin") and write the counts with DropletUtils::write10xCounts.',
    ),
    (r"\.cloupe$", "a Loupe Browser file", "Give filtered_feature_bc_matrix.h5 of the same run."),
    (r"\.c?gef$", "a Stereo-seq GEF file", "Convert it to .h5ad with Stereopy, and give that."),
]
# Files that hold counts, so that a folder's other tables should not be taken in their place.
HOLDS_COUNTS = re.compile(r"(?i)(\.(rds|rda|rdata|qs2?|h5seurat)|quants_mat)(\.gz)?$")


def refuse_unread(probe: Probe) -> None:
    name, root = probe.file.name, probe.root
    for pattern, what, remedy in _FOREIGN:
        if re.match(pattern, probe.start):
            raise NotCounts(f"{name} is {what}, not a count matrix that can be read.", remedy)
    for ending, what, remedy in _BY_NAME:
        if re.search(ending, probe.file.basename) and not is_text(probe.start):
            raise NotCounts(f"{name} is {what}, which cannot be read.", remedy)
    if "umi" in root and ("barcode_idx" in root or "barcode" in root):
        raise NotCounts(
            f"{name} is Cell Ranger's molecule_info.h5, which lists molecules.",
            "Give filtered_feature_bc_matrix.h5 from the same folder.",
        )
    if "assays" in root and "obs" not in root:
        raise NotCounts(f"{name} is an h5Seurat file.", _FROM_R)
