"""The last net: signs, in the counts themselves, that an input was misread."""

from collections.abc import Sequence

import numpy as np

from cellsne.core.sparse import Csr
from cellsne.kernels.preprocess.counts import hash_cells

# Cells with fewer genes than this can be equal by chance.
_LEAST_GENES = 20
_MOST_COPIES = 0.05
# Insulin in islets and haemoglobin in blood come near this; a row of totals has a half.
_LARGEST_SHARE = 1 / 3
# In a small panel, one marker may well outweigh the rest.
_LEAST_FEATURES = 60


def cell_digests(rows: Csr) -> np.ndarray:
    """A hash of each clean cell that has genes enough to be told from the others."""
    rows, digests = rows.widened(), np.empty(len(rows.indptr) - 1, np.uint64)
    hash_cells(rows.indptr, rows.indices, rows.data.view(np.uint32), digests)
    return digests[np.diff(rows.indptr) >= _LEAST_GENES]


def misreading_signs(
    features: Sequence[str], totals: np.ndarray | None, digests: np.ndarray
) -> list[str]:
    """Warnings, from each feature's total if the values are counts, and from the cells' digests."""
    found = []
    if totals is not None and len(totals) >= _LEAST_FEATURES and totals.any():
        top = int(totals.argmax())
        if (share := totals[top] / totals.sum()) > _LARGEST_SHARE:
            found.append(
                f"The feature {features[top]!r} holds {share:.0%} of all counts, which is "
                "implausible for a gene. If it is none, name it with --annotations."
            )
    copies = np.count_nonzero(np.diff(np.sort(digests)) == 0)
    if copies >= max(5, _MOST_COPIES * len(digests)):
        found.append(
            f"{copies:,} of {len(digests):,} cells are exact copies of other cells. "
            "Check that no sample is given twice, alone and within a merged file."
        )
    return found
