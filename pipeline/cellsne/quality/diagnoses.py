"""What is wrong with a map, in plain words, and the setting that mends it."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from cellsne.neighbors.audit import AUDITED, LOW_RECALL
from cellsne.quality.symptoms import FAR, Lopsided, Mixing, Symptoms

CHECKED = (
    "Checked: convergence, a rising cost, collapse, scatter, tears, a perplexity too low or too "
    "high, outliers, the σ search, neighbour recall, whether depth or batch shapes the map, and "
    "whether a batch correction removed a condition's effect."
)

# A cluster is split if it has under this share of the foreign neighbours that chance would give,
# and the map is if such clusters hold this share of the cells.
_SPLIT_CLUSTER, _SPLIT_MAP = 0.25, 0.15
# It is also split if clusters that lack a large set of the batches hold this share.
_LOPSIDED_MAP = 0.3
_CLUSTERS_NAMED, _BATCHES_NAMED = 5, 8
# A classic map whose KL ends falling this fast is 5% or more above its minimum.
# A larger one descends more slowly, so the limit falls as the root of its cells beyond these.
_STILL_FALLING, _SLOWER_FROM = 0.007, 25_000
# One or two pairs of islands on a real map can pass for torn by chance.
_TORN_PIECES, _TORN_SHARE = 4, 0.1


@dataclass(frozen=True)
class Diagnosis:
    name: str
    title: str
    finding: str
    remedy: str


def diagnose(symptoms: Symptoms) -> list[Diagnosis]:
    return [
        *_of_optimizer(symptoms),
        *_of_shape(symptoms),
        *_of_neighbors(symptoms),
        *_of_confounders(symptoms),
    ]


def _of_optimizer(seen: Symptoms) -> Iterator[Diagnosis]:
    # An optimiser that aims at something else lets the KL drift up a little.
    if seen.kl_rise > (0.03 if seen.lowers_kl else 0.15):
        yield Diagnosis(
            "oscillating",
            "The cost rises or oscillates",
            f"The KL divergence went up by {seen.kl_rise:.0%} in all, where it should only fall. "
            "The steps overshoot.",
            "Lower --learning-rate or --momentum, or leave them unset.",
        )
    elif seen.steps <= seen.early_steps or seen.kl_fall > _falling_limit(seen.cells):
        yield Diagnosis(
            "not_converged",
            "The map has not converged",
            f"The run ended in the early phase, after {seen.steps:,} steps."
            if seen.steps <= seen.early_steps
            else f"The KL divergence still fell by {seen.kl_fall / (1 + seen.kl_fall):.1%} in the "
            "last steps, so neighbours are missing that a finished map would keep.",
            "The default schedule runs until the map has converged: leave --preset, --schedule, "
            "--n-iter and --learning-rate unset. Or give --n-iter auto.",
        )


def _falling_limit(cells: int) -> float:
    return _STILL_FALLING * min(_SLOWER_FROM / cells, 1) ** 0.5


def _of_shape(seen: Symptoms) -> Iterator[Diagnosis]:
    # A few cells can all be each other's neighbours, and then a small map is the right one.
    if seen.radius < 0.6 and seen.cells > 5 * seen.perplexity:
        yield Diagnosis(
            "collapsed",
            "The map has collapsed into a ball",
            f"Half of the cells lie within {seen.radius:.2g} of the middle. Under about 1, "
            "neighbours and strangers weigh the same, so clusters cannot form.",
            "Raise --learning-rate or lower --exaggeration, or leave them unset.",
        )
    elif seen.reliability < 0.25:
        yield Diagnosis(
            "scattered",
            "The cells are scattered",
            f"The mean reliability is {seen.reliability:.2f}: a cell's true neighbours lie hardly "
            "nearer on the map than other cells do.",
            "Lower --learning-rate and --max-step, or leave them unset. If they are unset, the "
            "data may hold little but noise: lower --n-pcs.",
        )
    elif seen.torn_pieces >= _TORN_PIECES and seen.torn_share >= _TORN_SHARE:
        yield Diagnosis(
            "torn",
            "The map has torn a continuum into islands",
            f"{seen.torn_pieces:,} islands, with {seen.torn_share:.0%} of the cells, have no gap "
            "between them in the data: cells on facing shores are each other's nearest neighbours. "
            "These islands are not cell types.",
            f"Raise --perplexity to about {_perplexity_against_tears(seen):,}, or give "
            "--exaggeration 4. To see what holds in another layout, give --umap.",
        )
    if seen.outliers:
        yield Diagnosis(
            "outliers",
            "Far outliers squeeze the picture",
            f"Cells over {FAR} times as far from the middle as 99% of the map: {seen.outliers:,}.",
            "Look at them in the report. Drop poor cells with --min-genes or --max-mito; if they "
            "are sound, raise --perplexity or lower --learning-rate.",
        )


def _perplexity_against_tears(seen: Symptoms) -> int:
    """A larger continuum needs more: 100 mends a square of 20,000 points, and 200 one of 80,000."""
    return int(round(min(max(3 * seen.perplexity, 100, 0.7 * seen.cells**0.5), seen.cells / 5), -1))


def _of_neighbors(seen: Symptoms) -> Iterator[Diagnosis]:
    if seen.perplexity < 10 and seen.cells > 100 and seen.clumping > 1.4:
        yield Diagnosis(
            "fragments",
            "The perplexity is too low",
            f"At perplexity {seen.perplexity:g} the map breaks into specks of a few cells, which "
            "are not cell types.",
            "Raise --perplexity to about 30.",
        )
    if seen.perplexity > max(seen.cells / 4, 5):
        yield Diagnosis(
            "high_perplexity",
            "The perplexity is high for so few cells",
            f"At perplexity {seen.perplexity:.3g}, each of the {seen.cells:,} cells counts most "
            "others as its neighbours, so small groups blur.",
            f"Lower --perplexity to about {max(5, min(30, seen.cells // 10))}.",
        )
    if seen.unreachable > 0.01 * seen.cells:
        yield Diagnosis(
            "sigma_failed",
            "The search for σ failed for many cells",
            f"No σ gives the perplexity for {seen.unreachable:,} of {seen.cells:,} cells. Most "
            "often they have many exact copies.",
            "Remove duplicated cells, use more genes with --n-genes, or raise --perplexity above "
            "the number of copies.",
        )
    if seen.recall is not None and seen.recall < 0.9:
        yield Diagnosis(
            "low_recall",
            "The neighbour search missed many neighbours",
            f"It found {seen.recall:.0%} of the true ones, on a sample.",
            "Raise --recall, or give --neighbors-method exact.",
        )
    elif seen.sparse_recall is not None and seen.sparse_recall < LOW_RECALL:
        yield Diagnosis(
            "low_recall",
            "The neighbour search missed many neighbours of outlying cells",
            f"It found {seen.recall:.0%} of the true ones overall, but {seen.sparse_recall:.0%} "
            f"for the {AUDITED} cells that lie most apart, so a rare group may be misplaced.",
            "Give --neighbors-method exact.",
        )


def _of_confounders(seen: Symptoms) -> Iterator[Diagnosis]:
    if seen.depth is not None and seen.depth > 0.85:
        yield Diagnosis(
            "depth",
            "Sequencing depth shapes the map",
            f"A cell's place explains {seen.depth:.0%} of the variation in total counts. Cell "
            "types differ in depth too, but seldom so cleanly.",
            "Drop shallow cells with --min-genes or --min-counts, or try --target-sum median.",
        )
    for column, (before, after) in seen.confounded.items():
        yield Diagnosis(
            "confounded",
            "The batch correction removed a difference between conditions",
            f'Each batch has one "{column}", so aligning the batches has aligned those too: '
            f"neighbours shared it at {before:.2f} before and at {after:.2f} after, where 0 is "
            "chance and 1 always. A state that only one condition has may be hidden.",
            "This suits naming the cell types. To see the difference, give --no-harmony, or a "
            "--batch-key that crosses the conditions, such as the donor. To test it, use `cellsne "
            "compare`, which reads the counts.",
        )
        break
    if seen.mixing is not None and (
        split := _split_by_batch(seen.mixing, seen.cells)
        or _split_in_sets(seen.mixing, seen.lopsided)
    ):
        yield split
        return
    batch = max(seen.batches, key=seen.batches.__getitem__, default=None)
    if batch is not None and seen.batches[batch] > 0.8:
        yield Diagnosis(
            "batch",
            "Batches shape the map",
            f'Neighbours on the map nearly always share their "{batch}" ({seen.batches[batch]:.2f},'
            " where 0 is chance and 1 always), so one cell type may appear once for each.",
            f"If that difference is technical, give --batch-key {shlex.quote(batch)}, and if that "
            "is not enough, raise --harmony-theta. If it is the biology under study, keep it.",
        )


def _split_by_batch(mixing: Mixing, cells: int) -> Diagnosis | None:
    split = {
        column: [row for row in rows if row[2] < _SPLIT_CLUSTER * row[3]]
        for column, rows in mixing.clusters.items()
    }
    shares = {column: sum(row[1] for row in rows) / cells for column, rows in split.items()}
    column = max(shares, key=shares.__getitem__, default=None)
    if column is None or shares[column] < _SPLIT_MAP:
        return None
    rows = split[column]
    named = [f"{cluster + 1:.0f} ({seen:.0%}, not {due:.0%})" for cluster, _, seen, due in rows]
    if len(named) > _CLUSTERS_NAMED:
        named[_CLUSTERS_NAMED:] = [f"and {len(named) - _CLUSTERS_NAMED} more"]
    return Diagnosis(
        "batch",
        "Batches split the map",
        f"In clusters that hold {shares[column]:.0%} of the cells, few neighbours on the map are "
        f'from another "{column}", so one cell type may appear once for each: '
        f"cluster{'s' * (len(rows) > 1)} {', '.join(named)}.",
        _remedy_for_batches(mixing, column),
    )


def _split_in_sets(mixing: Mixing, lopsided: Mapping[str, Lopsided]) -> Diagnosis | None:
    column = max(lopsided, key=lambda name: lopsided[name].share, default=None)
    if column is None or (found := lopsided[column]).share < _LOPSIDED_MAP:
        return None
    more = len(found.lacks) - _BATCHES_NAMED
    lacked = ", ".join(found.lacks[:_BATCHES_NAMED]) + f" and {more:,} more" * (more > 0)
    return Diagnosis(
        "batch",
        "Batches split the map",
        f"Clusters that hold {found.share:.0%} of the cells come from only some values of "
        f'"{column}", so one cell type may appear once for each set. Cluster {found.cluster + 1} '
        f"has few cells of {lacked}.",
        _remedy_for_batches(mixing, column),
    )


def _remedy_for_batches(mixing: Mixing, column: str) -> str:
    if column not in mixing.batch_keys:
        remedy = f"give --batch-key {shlex.join([*mixing.batch_keys, column])}"
    elif not mixing.is_corrected:
        remedy = "give --harmony"
    else:
        remedy = "raise --harmony-theta, say to 4" if mixing.is_scaled else "give --scale"
    return (
        f"If that difference is technical, {remedy}. If it is the biology under study, or the "
        "batches hold different cell types, keep it."
    )
