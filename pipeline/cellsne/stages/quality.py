"""The quality stage: how far the map, and each cell's place on it, can be believed."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cellsne.compat.methods.map_clusters import find_clusters
from cellsne.core.blocks import Workspace
from cellsne.core.frames import unpack_json
from cellsne.core.groups import RELIABILITY, TSNE_CLUSTER, Groups
from cellsne.core.records import OPTIONAL, Record
from cellsne.core.stored_names import from_stored, to_stored
from cellsne.execution.budget import MemoryEstimate
from cellsne.neighbors.metrics import ANGULAR, euclidean_form
from cellsne.quality.diagnoses import diagnose
from cellsne.quality.labels import Column, most_telling, names_a_batch, read_columns
from cellsne.quality.marker_estimates import marker_genes
from cellsne.quality.measures import Measures, measure, middle_scale_kept, principal_plane
from cellsne.quality.mixing import cluster_mixing, may_be_a_batch
from cellsne.quality.reliability import CHUNK, NEIGHBORS, reliability
from cellsne.quality.symptoms import Lopsided, Mixing, Symptoms, cost_symptoms, map_symptoms
from cellsne.quality.tears import find_tears
from cellsne.settings import Settings
from cellsne.stages import clusters, embed, metadata, normalize
from cellsne.stages.columns import unnamed_obs
from cellsne.stages.contract import Context, Results, Size, Stage
from cellsne.stages.neighbors import block_edges
from cellsne.stages.parts import batch_checks
from cellsne.stages.published import Entries, Layout, Wanted, Work

_MARKERS_A_GROUP = 4
# Symptoms that are stored beside the first ones, so that those keep the bits of earlier releases.
_KEPT_APART = ("mixing", "torn_pieces", "torn_share", "sparse_recall", "lopsided", "confounded")


class Assessment(Record):
    # For each kept cell.
    reliability: np.ndarray
    cluster: np.ndarray
    linear: np.ndarray  # its place by PCA alone
    findings: np.ndarray  # the other fields of `Quality`, as JSON
    middle_kept: np.ndarray  # by the map, and by PCA alone
    tears: np.ndarray = OPTIONAL


@dataclass(frozen=True)
class Quality:
    cells: Assessment
    tsne: Measures
    linear: Measures
    symptoms: Symptoms
    # The input's column that best shows the cell types, or else `TSNE_CLUSTER`.
    grouping: str
    # For the clusters and for `grouping`: each group's markers, as places among the chosen genes.
    markers: dict[str, list[list[int]]]
    middle_kept: tuple[float | None, ...] = (None, None)

    def scores(self, *, linear: bool = False) -> dict[str, float | None]:
        """The measures of the map, or of PCA alone, by their public names."""
        measures = to_stored(self.linear if linear else self.tsne)
        return measures | {"nearest_percent_kept": self.middle_kept[linear]}


def mapped_rows(run: Results, threads: int = 1) -> np.ndarray:
    """What the map was made from, in the form in which its distances are Euclidean."""
    return euclidean_form(run.representation, run.settings.metric, threads)[0]


def input_columns(run: Results) -> dict[str, Column]:
    """The input's own columns, for the kept cells."""
    return read_columns(unnamed_obs(run))


def groupings(run: Results) -> dict[str, Groups]:
    """The labels that a finished run is judged by, if it has any, and then its clusters."""
    quality = run[STAGE]
    return _groupings(input_columns(run), quality.grouping, quality.cells.cluster)


def _groupings(columns: Mapping[str, Column], name: str, cluster: np.ndarray) -> dict[str, Groups]:
    labels = columns.get(name)
    own = {name: labels} if isinstance(labels, Groups) else {}
    return own | {TSNE_CLUSTER: Groups.numbered(cluster)}


def _compute(context: Context) -> Quality:
    run = Results(context.settings, context.finished)
    block = context.runner.run_exclusive("assess", _assess, run)
    of_batches = unpack_json(context.runner.once("batches", batch_checks.check, run).findings)
    found = json.loads(block.findings.item())
    pieces, share = 0, 0.0
    # A block of release 0.3 has none.
    with suppress(KeyError):
        pieces, share = block.tears.tolist()
    return Quality(
        cells=block,
        tsne=from_stored(Measures, found["tsne"]),
        linear=from_stored(Measures, found["linear"]),
        symptoms=Symptoms(
            **found["symptoms"],
            mixing=Mixing(**found["mixing"]) if "mixing" in found else None,
            torn_pieces=int(pieces),
            torn_share=share,
            sparse_recall=context["neighbors"].sparse_recall,
            lopsided={name: Lopsided(**each) for name, each in of_batches["lopsided"].items()},
            confounded=of_batches["confounded"],
        ),
        grouping=found["grouping"],
        markers=found["markers"],
        middle_kept=tuple(block.middle_kept.tolist()),
    )


def _assess(workspace: Workspace, run: Results) -> Assessment:
    positions, threads = run.map.positions, workspace.threads
    neighbors = run["neighbors"].nearest_cells(NEIGHBORS, threads)
    scores = reliability(positions, neighbors, threads)
    if clusters.STAGE in run:
        cluster = run[clusters.STAGE].partitions[0].cluster
    else:
        cluster = find_clusters(positions, neighbors, threads)
    tears = find_tears(positions, neighbors)
    del neighbors
    workspace.advance(1, 3)

    columns = input_columns(run)
    grouping = (
        most_telling(columns | {TSNE_CLUSTER: Groups.numbered(cluster)}, positions) or TSNE_CLUSTER
    )
    groups = _groupings(columns, grouping, cluster)
    symptoms = _examine(run, positions, columns, float(scores.mean()), threads)
    workspace.advance(2, 3)

    x = euclidean_form(run.representation, "euclidean", threads)[0]
    markers = _markers(run, groups, x)
    if run.settings.metric in ANGULAR:
        del x
        x = mapped_rows(run, threads)
    plane = principal_plane(x, positions.shape[1])
    tsne, linear = measure(x, [positions, plane], groups[grouping], threads)
    findings = {
        "tsne": to_stored(tsne),
        "linear": to_stored(linear),
        "symptoms": {
            name: each for name, each in asdict(symptoms).items() if name not in _KEPT_APART
        },
        "grouping": grouping,
        "markers": markers,
    }
    if symptoms.mixing is not None:
        findings["mixing"] = asdict(symptoms.mixing)
    return Assessment(
        reliability=scores,
        cluster=cluster,
        linear=plane,
        middle_kept=middle_scale_kept(x, [positions, plane]),
        findings=np.array(json.dumps(findings)),
        tears=np.array(tears),
    )


def _markers(
    run: Results, groups: Mapping[str, Groups], scores: np.ndarray
) -> dict[str, list[list[int]]]:
    model = run["pca"].model
    if model is None:
        return {}
    return {
        name: marker_genes(grouping, scores, model.loadings, _MARKERS_A_GROUP).tolist()
        for name, grouping in groups.items()
    }


def _examine(
    run: Results, positions: np.ndarray, columns: Mapping[str, Column], score: float, threads: int
) -> Symptoms:
    embedding, corrected = run.map, {}
    batches = {n: c for n, c in columns.items() if isinstance(c, Groups) and names_a_batch(n)}
    if run.settings.batch_key is not None:
        labels = normalize.batch_labels(run["normalize"].batches, run.settings)
        batches = corrected = {key: Groups.numbered(codes) for key, codes in labels.items()}
    mixing = None
    if clusters.STAGE in run:
        others = {n: c for n, c in columns.items() if isinstance(c, Groups) and may_be_a_batch(n)}
        cluster = run[clusters.STAGE].partitions[0].cluster
        found = cluster_mixing(positions, cluster, corrected | others | corrected, threads)
        mixing = Mixing(
            found,
            list(corrected),
            "harmony" in run,
            run["pca"].scaling is not None or run["pca"].model is None,
        )
    return Symptoms(
        mixing=mixing,
        cells=len(positions),
        perplexity=max(run["sigma"].perplexities),
        steps=embedding.steps,
        early_steps=embedding.early_steps,
        lowers_kl=embedding.steps > embedding.early_steps
        and embedding.method.schedule.exaggeration == 1
        and not run.settings.density_weight,
        reliability=score,
        recall=run["neighbors"].recall,
        unreachable=run["sigma"].unreachable,
        **cost_symptoms(embedding.history, embedding.method.schedule.settled_from(embedding.steps)),
        **map_symptoms(positions, run.kept.quality_columns().get("total_counts"), batches, threads),
    )


def _summary(quality: Quality) -> Iterator[str]:
    tsne = quality.tsne
    trust = "" if tsne.trustworthiness is None else f", trustworthiness {tsne.trustworthiness:.3f}"
    yield f"neighbours kept {tsne.neighbors_kept:.2f}{trust}"
    for diagnosis in diagnose(quality.symptoms):
        yield f"caution: {diagnosis.title}.\n  {diagnosis.finding}\n  {diagnosis.remedy}"


def _memory(size: Size, settings: Settings) -> MemoryEstimate:
    """A thread reads a block of the graph, or scores some cells."""
    task = max(6 * block_edges(size, settings), 600 * min(size.cells, CHUNK))
    return MemoryEstimate((200 + 4 * size.dims(settings)) * size.cells, task)


def _obs(run: Results) -> dict[str, Any]:
    cells = run[STAGE].cells
    return {
        TSNE_CLUSTER: Groups.numbered(cells.cluster).to_categorical(),
        RELIABILITY: cells.reliability,
    }


def _entries(run: Results, wanted: Wanted) -> Entries:
    found = run[STAGE]
    entry = {
        **{name: value for name, value in found.scores().items() if value is not None},
        "kl": run.map.kl,
        "grouping": found.grouping,
        "diagnoses": {
            each.name: f"{each.title}. {each.finding} {each.remedy}"
            for each in diagnose(found.symptoms)
        },
    }
    return Entries(uns={"cellsne": {"quality": entry}})


def _layouts(run: Results) -> Iterator[Layout]:
    found = run[STAGE]
    yield replace(embed.layout(run), measures=found.scores() | {"kl": run.map.kl})
    yield Layout("PCA", None, found.cells.linear, found.scores(linear=True))


def _details(run: Results) -> Iterator[str]:
    yield (
        f"The final KL divergence was {run.map.kl:.3f}, and the map kept "
        f"{run[STAGE].tsne.neighbors_kept:.0%} of each cell's nearest neighbours."
    )


def _work(size: Size, settings: Settings) -> Work:
    return Work(1.2e-7 * size.cells * size.dims(settings), 0.2, 0.17, 16 * size.cells)


STAGE: Stage[Quality] = Stage(
    name="quality",
    version=2,
    result=Quality,
    compute=_compute,
    summary=_summary,
    reads=(metadata.STAGE, embed.STAGE, clusters.STAGE),
    memory=_memory,
    is_exclusive=True,
    obs=_obs,
    obs_names=lambda settings: (TSNE_CLUSTER, RELIABILITY),
    entries=_entries,
    layouts=_layouts,
    details=_details,
    work=_work,
)
