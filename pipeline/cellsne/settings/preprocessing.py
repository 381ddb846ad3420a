"""Settings of the stages that turn counts into a representation."""

from dataclasses import dataclass
from typing import Literal

from cellsne.errors import InputError
from cellsne.settings.declare import flag, setting

CELL_LIMITS = ("min_genes", "max_genes", "min_counts", "max_counts", "max_mito")


@dataclass(frozen=True, kw_only=True)
class PreprocessingSettings:
    """How counts become components. None means no limit, or that the data decides."""

    subset: str | tuple[str, ...] | None = setting(
        None,
        "map only the cells that meet each term: COLUMN=A,B, 'COLUMN!=A', 'COLUMN<5' or a file "
        "of barcodes; the input may then be a run folder",
        path=True,
    )
    qc: Literal["fixed", "auto"] = setting(
        "fixed",
        "auto sets each sample's limits on genes, counts and mitochondrial share from its own "
        "cells, where no flag or column of the sample sheet gives one",
    )
    sheet_limits: bool = setting(
        True,
        "take a sample sheet's columns such as max_mito as limits for their samples",
        before=False,
    )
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
    doublets: Literal["off", "flag", "remove"] = setting(
        "off", "score doublets in each sample by Scrublet's method, and flag or remove them"
    )
    doublet_rate: float = setting(0.05, "expected share of doublets", above=0, at_most=0.5)
    sample_key: str | None = setting(
        None,
        "the obs column of capture runs, within which doublets are sought and --qc auto sets "
        "limits; the input's own samples are always kept apart (default: batch_key)",
    )
    doublet_seeds: Literal["sample", "study"] = setting(
        "sample",
        "sample makes each sample's doublet scores independent of the other samples; study gives "
        "those of cellsne 0.3",
        before="study",
    )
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
    exclude_genes: str | tuple[str, ...] | None = setting(
        None,
        "keep these genes out of the PCA: mito, ribo, names, patterns such as 'HB[AB]*', or a file",
        path=True,
    )
    regress_out: tuple[str, ...] = setting(
        (), "obs columns, such as total_counts, whose linear effect is removed before the PCA"
    )
    batch_key: str | tuple[str, ...] | None = setting(
        None,
        "the obs columns of batches: genes are chosen within each, and Harmony aligns them",
    )
    scale: bool | None = setting(
        None,
        "scale each gene to unit variance before the PCA (default: only with batch_key)",
        before=False,
    )
    scale_max: float = setting(10.0, "clip scaled values at this many standard deviations", above=0)
    n_pcs: int | None = setting(
        None,
        "number of principal components (default: 50, or as many as the data allows)",
        at_least=1,
    )
    harmony: bool = setting(True, "correct the components for the batches of batch_key")
    batch_method: Literal["harmony", "harmonypy"] = setting(
        "harmony",
        "harmony is cellsne's own; harmonypy is that library's, as in cellsne 0.3",
        before="harmonypy",
    )
    harmony_theta: float = setting(2.0, "how hard Harmony pushes batches to mix", at_least=0)

    @property
    def is_scaled(self) -> bool:
        """Unscaled, a few strong genes hold batches so far apart that Harmony cannot join them."""
        return bool(self.batch_key) if self.scale is None else self.scale

    def check_preprocessing(self) -> None:
        if isinstance(self.batch_key, tuple):
            # One spelling for each choice keeps the stage keys stable.
            keys = tuple(dict.fromkeys(self.batch_key))
            object.__setattr__(self, "batch_key", keys if len(keys) > 1 else next(iter(keys), None))
        for name in ("exclude_genes", "regress_out"):
            if getattr(self, name) and getattr(self, "use_rep", None):
                raise InputError(
                    f"{flag(name)} works on genes, which --use-rep does not read.",
                    "Leave one of the two out.",
                )
