"""New cells on a run's map, with labels from their neighbours there."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from cellsne._version import __version__
from cellsne.core.groups import LABEL
from cellsne.core.records import join
from cellsne.embedding.tsne import placement
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.neighbors.queries import Metric, nearest_rows
from cellsne.preprocess.harmony.query import Reference
from cellsne.readers.dataset import Context, listed, no_such
from cellsne.readers.names import genes
from cellsne.readers.opening import Inputs, assemble, open_samples, scratch_context
from cellsne.readers.samples.combine import Combined
from cellsne.readers.source import spans
from cellsne.results.contents import Contents, result_obs
from cellsne.results.projection.novelty import USUAL_SHARE, NoveltyScorer
from cellsne.results.tables import with_columns
from cellsne.settings import lookup
from cellsne.settings.inputs import InputSettings, as_tuple
from cellsne.stages import harmony, normalize, pca

# Of the genes that the map was made from.
MIN_MATCHED_GENES = 0.5

_log = logging.getLogger("cellsne")


@dataclass(frozen=True)
class _Reference:
    """The run's kept cells, before any batch correction: new cells have had none."""

    run: StoredRun
    x: np.ndarray
    obs: pd.DataFrame
    threads: int

    def neighbors(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        metric = Metric(self.run.settings.metric)
        return nearest_rows(self.x, queries, min(k, len(self.x)), metric, self.threads)


def project(
    run: StoredRun, inputs: Inputs, labels: Sequence[str], given: Mapping[str, Any], threads: int
) -> Contents:
    """Places new cells on a run's map. `given` holds the settings for reading them."""
    positions = run.map.positions
    obs = result_obs(run)
    reference = _Reference(run, join(run[pca.STAGE].representation).x, obs, threads)
    labels = labels or _default_labels(run, obs)
    known_labels = {label: _label_column(reference, label) for label in labels}
    scorer = NoveltyScorer.of(run, reference.x, lambda rows, k: reference.neighbors(rows, k)[0])
    with scratch_context(_input_settings(run, given)) as context:
        query = _open_query(run, inputs, context)
        x, unexplained, missing = _represent(run, query, scorer)
    for note in context.notes:
        _log.info(note)
    for warning in context.warnings:
        warn(warning)
    # Of identical reference cells, one of the same name is the cell itself.
    own = obs.index.get_indexer(query.obs.index)
    own[(reference.x[own] != x).any(axis=1)] = -1
    obsm = {pca.obsm_key(run.settings): [x]}
    if harmony.STAGE in run and run[harmony.STAGE].batches > 1:
        reference = replace(reference, x=join(run.representation).x)
        scorer = replace(scorer, reference=reference.x)
        x = _corrected(run, reference.x, x, query.obs)
        x[own >= 0] = reference.x[own[own >= 0]]
        obsm[run.representation_key] = [x]

    placed, parts = [], []
    for start, stop in spans(len(x)):
        indices, distances = reference.neighbors(x[start:stop], placement.NEIGHBORS)
        dof = placement.tail_of(run.settings.kernel, run.settings.dof)
        placed.append(placement.place(indices, distances, positions, dof=dof, threads=threads))
        namesake = own[start:stop]
        is_itself = namesake >= 0
        placed[-1][is_itself] = positions[namesake[is_itself]]
        distance = scorer.measure(x[start:stop], unexplained[start:stop], indices)
        part = {"reference_distance": np.where(is_itself, 0, distance).astype(np.float32)}
        for label, column in known_labels.items():
            votes = _vote(column.codes[indices], placement.weights(distances, len(positions)))
            part[f"predicted_{label}"], part[f"predicted_{label}_confidence"] = votes
        parts.append(part)
    columns: dict[str, Any] = {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
    for label, column in known_labels.items():
        name = f"predicted_{label}"
        columns[name] = pd.Categorical.from_codes(columns[name], dtype=column.dtype)
    far = columns["far_from_reference"] = columns["reference_distance"] > 1
    _log.info(
        f"{far.sum():,} of {len(far):,} cells are far from every cell of the map. "
        f"Of cells like the map's own, about {1 - USUAL_SHARE:.0%} would be."
    )
    facts = {"version": __version__, "reference": run.manifest["stages"]["embed"]}
    facts |= {"labels": list(labels)} if labels else {}
    return Contents(
        obs=with_columns(query.obs, columns),
        obsm={**obsm, "X_tsne": placed},
        uns={"cellsne": facts | ({"missing_genes": missing} if missing else {})},
    )


def _corrected(
    run: StoredRun, reference: np.ndarray, x: np.ndarray, obs: pd.DataFrame
) -> np.ndarray:
    """The new cells' batches are told by the run's batch keys and by their own samples."""
    keys = [
        key for key in dict.fromkeys([*as_tuple(run.settings.batch_key), "sample"]) if key in obs
    ]
    batch = np.zeros(len(obs), int)
    if keys:
        batch = obs.groupby(keys, observed=True, dropna=False).ngroup().to_numpy()
    count = batch.max() + 1
    what = "a batch of their own" if count == 1 else f"{count:,} batches of their own"
    _log.info(f"The new cells are corrected as {what}, as the run's were by Harmony.")
    return Reference.of(reference, run.settings.seed).correct(x, batch)


def _default_labels(run: StoredRun, obs: pd.DataFrame) -> list[str]:
    """The user's names for the cells, or else the labels that the map is judged by."""
    if LABEL in obs:
        return [LABEL]
    return [run["quality"].grouping] if "quality" in run else []


def _label_column(reference: _Reference, label: str) -> pd.Categorical:
    obs = reference.obs
    offered = [name for name in obs if obs[name].dtype.kind not in "fc"]
    if label not in offered:
        raise no_such(reference.run.path, "column of labels", label, "--label", offered)
    return pd.Categorical(obs[label])


def _vote(codes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label of most weight, and that weight. Unlabelled neighbours lower it."""
    best, most = np.full(len(codes), -1), np.zeros(len(codes), np.float32)
    for candidate in codes.T:
        support = (weights * (codes == candidate[:, None])).sum(axis=1) * (candidate >= 0)
        best, most = np.where(support > most, candidate, best), np.maximum(support, most)
    return best, np.minimum(most, 1)


def _input_settings(run: StoredRun, given: Mapping[str, Any]) -> InputSettings:
    """What says which values to use follows the run; what describes a file's layout does not."""
    settings = {lookup(name).name: lookup(name).convert(value) for name, value in given.items()}
    if unknown := settings.keys() - {field.name for field in fields(InputSettings)}:
        raise InputError(
            f"New cells are treated as the run's own were, so {listed(unknown)} cannot be set.",
            "Give only settings that say how to read the input.",
        )
    if run.settings.use_rep is None and settings.get("use_rep"):
        raise InputError(
            "The run was made from counts, so new cells need counts.", "Drop --use-rep."
        )
    inherited = {
        name: getattr(run.settings, name) for name in ("use_rep", "feature_types", "reading")
    }
    # A gene that only some samples have still helps to place their cells.
    return InputSettings(**{**inherited, "join": "union", **settings})


def _open_query(run: StoredRun, inputs: Inputs, context: Context) -> Combined:
    samples, layer = open_samples(inputs, context), run.settings.layer
    has_layer = all({layer, f".{layer}"} & sample.dataset.layers.keys() for sample in samples)
    if context.settings.layer is None and has_layer:
        context.settings = replace(context.settings, layer=layer)
        context.note(f"Reading the layer {layer!r}, as the run did.")
        samples = open_samples(inputs, context)
    query = assemble(samples, context)
    ours, theirs = (
        "counts" if values == "fractional" else values
        for values in (run.source.values, query.values)
    )
    # Only the default transform acts on what kind of values it is given.
    if ours != theirs and (run.settings.transform == "auto" or run.kept.transform == "log1p"):
        problem = query.not_counts()
        raise InputError(
            f"The map was made from {ours} values, but the new cells hold {theirs} values.",
            problem.remedy if problem and "--layer" in problem.remedy else "Give the same kind.",
        )
    return query


def _represent(
    run: StoredRun, query: Combined, scorer: NoveltyScorer
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The new cells in the run's space, their lengths outside it, and the genes that they lack."""
    (cells, width), dims = query.shape, run[pca.STAGE].dims
    if query.values == "representation":
        if width != (expected := run.source.shape[1]):
            raise InputError(
                f"The new cells have {width} dimensions, but the run's had {expected}.",
                "Encode them with the model that encoded the run's cells.",
            )
        blocks = (query.rows(*span).to_scipy(width).toarray()[:, :dims] for span in spans(cells))
        return np.concatenate(list(blocks)), np.zeros(cells), []
    places, missing = _match_genes(run, query.var)
    least = run.kept.limits.get("min_genes", 0)
    scores, unexplained, thin = [], [], 0
    for span in spans(cells):
        counts = query.rows(*span)
        block, expression = pca.project_counts(run, counts, places)
        scores.append(block)
        unexplained.append(scorer.unexplained(block, expression))
        thin += int((np.diff(counts.indptr) < least).sum())
    if thin:
        warn(
            f"{thin:,} of {cells:,} new cells have under {least:g} genes, and the run dropped such "
            "cells. They are placed too, but not reliably."
        )
    return np.concatenate(scores), np.concatenate(unexplained), missing


def _match_genes(run: StoredRun, var: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    known = run.source.var()
    matched_by, (ours, theirs) = genes.match_genes([known, var])
    used = run[normalize.STAGE].gene_mask(run.kept)
    missing = known.index[used & ~ours.isin(theirs)].tolist()
    if missing:
        fact = (
            f"The new cells lack {len(missing):,} of the {used.sum():,} genes that the map was "
            f"made from ({listed(missing, 5)}), matched by {matched_by}"
        )
        if len(missing) > (1 - MIN_MATCHED_GENES) * used.sum():
            raise InputError(
                f"{fact}. Theirs are called {listed(theirs[:3])} and so on.",
                "Check the species and the kind of gene names, or make the map again from the "
                "shared genes with --gene-list.",
            )
        warn(f"{fact}. They count as zero.")
    return ours.get_indexer(theirs), missing
