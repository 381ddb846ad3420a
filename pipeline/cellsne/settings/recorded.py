"""What commands other than `run` record in a run's manifest. None has a flag of its own name."""

from dataclasses import dataclass

from cellsne.settings.declare import setting


@dataclass(frozen=True, kw_only=True)
class RecordedSettings:
    # The arguments of `cellsne compare`.
    compare_by: str | None = setting(None, "the column of conditions")
    compare_sample: tuple[str, ...] = setting((), "the columns that tell the samples apart")
    compare_control: str | None = setting(None, "the condition that the others are set against")
    compare_paired: str | None = setting(None, "the column of donors that gave several samples")
    compare_covariates: tuple[str, ...] = setting((), "columns of samples to adjust for")
    compare_groups: str | None = setting(None, "the column of cell types")
    compare_min_cells: int = setting(10, "the cells that a sample needs in a group", at_least=1)
    compare_genes: bool = setting(True, "test the genes, and not only the composition")
    # Those of `cellsne suggest`.
    suggest_types: tuple[str, ...] = setting((), "each cell type's markers, as NAME=GENE,GENE")
    suggest_source: str | None = setting(None, "where the markers came from")
    suggest_clusters: str | None = setting(None, "the column of clusters")
    # Of a run whose input was another run.
    parent: str | None = setting(None, "that run's folder", path=True)
    inherited: str | None = setting(None, "the file of the columns that it passed on", path=True)
