"""Settings of the stages that turn counts into a representation."""

from dataclasses import dataclass
from typing import Literal

from cellsne.settings.declare import setting


@dataclass(frozen=True, kw_only=True)
class PreprocessingSettings:
    """None means no limit, or that the data decides."""

    min_genes: int | None = setting(
        None,
        "drop cells with fewer genes (default: 200 for counts, no limit for other values)",
        at_least=0,
    )
    max_genes: int | None = setting(None, "drop cells with more genes", at_least=1)
    min_counts: float | None = setting(None, "drop cells with fewer counts", at_least=0)
    max_counts: float | None = setting(None, "drop cells with more counts", above=0)
    max_mito: float | None = setting(
        None,
        "drop cells with a higher percentage of mitochondrial counts",
        at_least=0,
        at_most=100,
    )
    min_cells: int = setting(3, "drop genes seen in fewer kept cells", at_least=0)
    transform: Literal["auto", "log1p", "arcsinh", "none"] = setting(
        "auto",
        "log1p scales counts to one depth and logs them; arcsinh suits cytometry; none suits "
        "normalised values; auto is log1p for counts and none for logged values",
    )
    target_sum: float | Literal["median"] = setting(
        10_000.0, "the depth to which each cell is scaled before log1p", above=0
    )
    cofactor: float = setting(5.0, "c in arcsinh(x / c)", above=0)
    n_genes: int = setting(2000, "number of variable genes", at_least=1)
    gene_method: Literal["seurat", "cell_ranger", "seurat_v3", "pearson_residuals"] = setting(
        "seurat", "how variable genes are chosen, named as in Scanpy"
    )
    gene_list: str | tuple[str, ...] | None = setting(
        None,
        "use these genes in place of variable ones: their names, or a file with one a line",
        path=True,
    )
    batch_key: str | None = setting(
        None,
        "the obs column of batches: genes are chosen within each, and Harmony aligns them",
    )
    scale: bool = setting(False, "scale each gene to unit variance before the PCA")
    scale_max: float = setting(10.0, "clip scaled values at this many standard deviations", above=0)
    n_pcs: int | None = setting(
        None,
        "number of principal components (default: 50, or as many as the data allows)",
        at_least=1,
    )
    harmony: bool = setting(True, "correct the components for the batches of batch_key")
    harmony_theta: float = setting(2.0, "how hard Harmony pushes batches to mix", at_least=0)
