"""A methods paragraph, ready to paste, and the list of settings behind it."""

from collections.abc import Iterable, Iterator
from typing import Any

from cellsne.core.locations import redact
from cellsne.embedding.tsne import plan
from cellsne.embedding.tsne.schedule import CONVERGED
from cellsne.engine.graph import readers_of
from cellsne.engine.stored import StoredRun
from cellsne.preprocess.expression import Transform
from cellsne.settings import DECLARED
from cellsne.stages.filter import LIMITS, Filtered
from cellsne.stages.normalize import Normalized, quoted

_KERNELS = {"student": "t-SNE", "gaussian": "symmetric SNE", "sne": "SNE"}
_STARTS = {
    "pca": "a PCA start",
    "random": "a random start",
    "sample": "the map of a sample of the cells",
}


def paragraph(run: StoredRun) -> str:
    versions = dict(run.manifest["versions"])
    own = versions.pop("cellsne")
    libraries = ", ".join(f"{name} {version}" for name, version in versions.items())
    opening = f"Cells were processed with cellsne {own} ({libraries}) on {run.manifest['machine']}."
    return " ".join([opening, *_of_preprocessing(run), *_of_map(run), *_of_quality(run)])


def every_setting(run: StoredRun) -> list[tuple[str, str]]:
    """Those that bear on a result, as they were given."""
    stages = set(run.finished) | {"harmony", "metadata"}
    return [
        (name, redact(_text(getattr(run.settings, name))))
        for name in DECLARED
        if any(stage.name in stages for stage in readers_of(name))
    ]


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "unset" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _listed(items: Iterable[str], last: str = "and") -> str:
    *most, final = items
    return f"{', '.join(most)} {last} {final}" if most else final


def _of_preprocessing(run: StoredRun) -> Iterator[str]:
    settings, dims = run.settings, run["pca"].dims
    if left_out := run.kept.outside_subset:
        yield f"A subset of {run['filter'].input_cells - left_out:,} cells was analysed."
    if run["normalize"].matrix is None:
        cells = run.kept.cells
        yield f'The {cells:,} cells were given by {dims} dimensions of "{settings.use_rep}".'
    else:
        yield _filters(run.kept)
        if "doublets" in run:
            yield (
                f"Scrublet's method, at an expected rate of {settings.doublet_rate:g} in each "
                f"sample, called {run['doublets'].called:,} doublets, which were "
                f"{'among those removed' if 'singlets' in run else 'kept'}."
            )
        yield of_transform(run["normalize"].transform)
        if excluded := run["normalize"].excluded:
            yield f"{excluded:,} genes were excluded from the choice of genes."
        if settings.regress_out:
            yield f"The linear effects of {quoted(settings.regress_out)} were regressed out."
        scaled = f"scaled to unit variance, clipped at {settings.scale_max:g}, and "
        yield (
            f"{_genes(run['normalize'], settings.batch_key)} were "
            f"{scaled if settings.is_scaled else ''}reduced to {dims} principal components."
        )
    if "harmony" in run:
        yield (
            f"These were corrected for {quoted(settings.batch_key)} ({run['harmony'].batches} "
            f"batches) with Harmony (θ = {settings.harmony_theta:g})."
        )


def _filters(filtered: Filtered) -> str:
    limits = [LIMITS[name][1].format(at) for name, at in filtered.limits.items()]
    rare = f"seen in under {filtered.min_cells} cells"
    removed = f"Genes {rare} were removed"
    if limits:
        removed = f"Cells with {_listed(limits, 'or')} were removed, and then genes {rare}"
    return (
        f"{removed}, leaving {filtered.cells:,} of {filtered.input_cells:,} cells and "
        f"{filtered.genes:,} of {filtered.input_genes:,} genes."
    )


def of_transform(transform: Transform) -> str:
    if transform.kind == "log1p":
        depth = f"{transform.target_sum:,.10g}"
        return f"Counts were scaled to {depth} a cell and transformed by log(1 + x)."
    if transform.kind == "arcsinh":
        return f"Values were transformed by arcsinh(x / {transform.cofactor:g})."
    return "Values were used without further transformation."


def _genes(normalized: Normalized, batch_key: str | tuple[str, ...] | None) -> str:
    if normalized.method == "all":
        return f"All {normalized.genes:,} genes"
    if normalized.method == "list":
        return f"The {normalized.genes:,} genes of a given list"
    by_batch = f" within each {quoted(batch_key)}" if batch_key else ""
    return f"The {normalized.genes:,} most variable genes ({normalized.method} method{by_batch})"


def _of_map(run: StoredRun) -> Iterator[str]:
    settings, graph, bandwidths, embedding = (
        run.settings,
        run["neighbors"],
        run["sigma"],
        run.map,
    )
    schedule = embedding.method.schedule
    recall = "" if graph.recall in (None, 1) else f", recall {graph.recall:.3f} on a sample"
    perplexity = "perplexity " + _listed(f"{value:.4g}" for value in bandwidths.perplexities)
    if len(bandwidths.weights) > 1:
        perplexity += f", weighted {_listed(f'{weight:.2g}' for weight in bandwidths.weights)}"
    yield (
        f"Affinities were computed over each cell's {graph.k:,} nearest neighbours "
        f"({settings.metric} distance, {graph.method} search{recall}) at {perplexity}."
    )
    theta = embedding.method.theta
    details = [f"Barnes-Hut θ = {theta:g}" if theta else "exact forces", f"seed {settings.seed}"]
    if embedding.method.sampled:
        details.insert(1, f"steps on sampled edges at θ = {embedding.method.step_theta:g}")
    if settings.dof != 1:
        details.append(f"{settings.dof:g} degrees of freedom")
    if settings.density_weight:
        details.append(f"density weight {settings.density_weight:g}")
    start = _STARTS.get(plan.chosen(settings, "init"), "given positions")
    rate = f"{schedule.learning_rate:g}" if schedule.learning_rate else "cells / (4 × exaggeration)"
    annealed = f" annealed to {schedule.anneal:g} of that" if schedule.anneal != 1 else ""
    capped = " capped by each cell's attraction" * bool(schedule.gains and schedule.max_rescaling)
    early = min(embedding.early_steps, embedding.steps)
    decay, late = "", embedding.steps - min(schedule.late_start, embedding.steps)
    if schedule.decay_steps:
        decay = f"{embedding.steps - early - late:,} in which the exaggeration decayed, then "
    yield (
        f"A {settings.dims}-D {_KERNELS[settings.kernel]} map ({', '.join(details)}) was optimised "
        f"from {start} for {early:,} steps at exaggeration {schedule.early_exaggeration:g} and "
        f"momentum {schedule.early_momentum:g}, then {decay}{late:,} at exaggeration "
        f"{schedule.exaggeration:g} and momentum {schedule.momentum:g}, with a learning rate of "
        f"{rate} in scikit-learn's unit{annealed}, {'' if schedule.gains else 'no '}adaptive "
        f"gains{capped}, and steps of at most {schedule.max_step:g}."
    )
    if schedule.max_rescaling:
        ending = f", until the KL changed by under {CONVERGED:.1%} in {schedule.check_every} steps"
        yield (
            "After the early phase, each step also scaled the whole map, by at most "
            f"{schedule.max_rescaling:.1%}, down the gradient of the same cost"
            f"{ending if schedule.open_end else ''}. This widens the gaps between clusters, whose "
            "sizes carry little meaning."
        )


def _of_quality(run: StoredRun) -> Iterator[str]:
    yield (
        f"The final KL divergence was {run['embed'].kl:.3f}, and the map kept "
        f"{run['quality'].tsne.neighbors_kept:.0%} of each cell's nearest neighbours."
    )
    if "clusters" in run:
        found = run["clusters"]
        yield (
            f"Cells were clustered by the Leiden algorithm on the graph of {found.neighbors} "
            f"nearest neighbours, at resolution {_listed(map(_text, found.resolutions))}."
        )
    if "markers" in run:
        yield (
            "Marker genes were ranked by Wilcoxon's rank-sum test of each group against the rest, "
            "with Benjamini-Hochberg correction."
        )
    if "sweep" in run:
        sweep = run["sweep"]
        yield (
            f"Stability was assessed on {len(sweep.maps)} further maps, at perplexity "
            f"{_listed(f'{value:.3g}' for value in sweep.perplexities)}, from random starts."
        )
