"""What the batch correction has changed."""

from cellsne.core.groups import Groups
from cellsne.plotting.colorings import Colorings
from cellsne.quality.correction import NEIGHBORS, mixing, own_group
from cellsne.report.parts import Section, Table
from cellsne.stages import harmony, normalize


def section(colorings: Colorings) -> Section | None:
    run = colorings.run
    if harmony.STAGE not in run or (effect := run[harmony.STAGE].effect) is None:
        return None
    batches = run[normalize.STAGE].batches
    assert batches is not None

    def row(measure: str, values: list[float], good: str) -> list[str]:
        return [measure, *(f"{value:.2f}" for value in values), good]

    labels = normalize.batch_labels(batches, run.settings)
    rows = [
        row(
            f'Mixing of "{key}"',
            mixing(effect, Groups.numbered(codes)),
            "1 is a random deal. It stays lower if the batches hold different cell types.",
        )
        for key, codes in labels.items()
    ]
    # The clusters were made from the corrected cells, so they cannot judge the correction.
    column = colorings.default
    is_label = (
        column in colorings.obs and column not in labels and not colorings.is_clusters(column)
    )
    if is_label and isinstance(groups := colorings[column], Groups):
        good = "For cell types, it should not fall by more than a few hundredths."
        rows.append(row(f'Neighbours of the same "{column}"', own_group(effect, groups), good))
    good = "Above 0.6, each batch has mostly moved as a whole, and kept its own structure."
    rows.append(row("Neighbours kept within a batch", [1, float(effect.kept.mean())], good))
    lead = (
        f"Among the {NEIGHBORS} nearest cells of {len(effect.kept):,} cells, in the principal "
        "components before and after Harmony. Mixing is the share of them from other batches, over "
        "what chance would give."
    )
    table = Table("", ["Measure", "Before", "After", "What is good"], rows)
    return Section("batches", "Batch correction", [table], lead=lead, nav="Batches")
