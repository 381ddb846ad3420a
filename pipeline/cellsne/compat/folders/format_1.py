"""Finds the stages that a folder of format 1 holds, under the keys that they have today.

Format 1 chained its keys: each hashed the key before it and a fixed list of settings, and the first
covered the tables of --obs as well as the counts.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cellsne.compat.folders.rereading import differences, read_today, stored_source
from cellsne.engine import graph
from cellsne.engine.keys import Planner, hash_sources
from cellsne.engine.request import Request
from cellsne.errors import InputError, warn
from cellsne.readers.fingerprint import fingerprint
from cellsne.readers.source import Source
from cellsne.settings import Settings
from cellsne.stages import ingest
from cellsne.stages.contract import Stage, for_readers
from cellsne.store import manifest as layout
from cellsne.store.hashing import hash_json

# Each stage of release 0.2, with its version and its settings.
_CHAIN = {
    "ingest": (1, "layer use_rep genome feature_types cells_in join obs encoding"),
    "filter": (1, "min_genes max_genes min_counts max_counts max_mito min_cells transform"),
    "normalize": (1, "target_sum cofactor n_genes gene_method gene_list batch_key"),
    "pca": (1, "scale scale_max n_pcs"),
    "harmony": (1, "harmony harmony_theta"),
    "neighbors": (2, "seed perplexity metric neighbors_method recall method"),
    "sigma": (1, "perplexity_weights"),
    "affinity": (1, ""),
    "embed": (
        2,
        "preset kernel dims dof init n_iter early_iter early_exaggeration exaggeration "
        "early_momentum momentum learning_rate anneal gains max_step theta density_weight",
    ),
    "quality": (1, ""),
    "sweep": (1, "perplexities starts"),
}


def planner_for(request: Request, digest: str) -> Planner:
    """A planner that reuses what earlier releases stored in the request's folder."""
    adopted = adopt_folders(request, digest)
    return Planner(request.storage, digest, with_search_version(request.settings, adopted), adopted)


def adopt_folders(request: Request, digest: str) -> dict[str, str]:
    """The stage folders of 0.2 that a request can reuse. `digest` is that of its counts."""
    storage = request.storage
    adopted: dict[str, str] = {}
    manifests = [layout.find_manifest(storage), *layout.kept_maps(storage).values()]
    for manifest in manifests:
        adopted |= manifest.get("adopted", {})
    today: dict[str, Source] = {}
    for manifest in manifests:
        if manifest.get("cellsne_format") == 1:
            settings = _settings_then(request, manifest)
            # A file that it was made from may be gone; the stages before that still count.
            with suppress(InputError):
                if request.settings.reading == "auto":
                    settings = Settings.stored(vars(settings) | {"reading": "auto"})
                    if not _reads_alike(request, digest, manifest, settings, adopted, today):
                        continue
                _adopt(request, digest, manifest["stages"], settings, adopted)
    return adopted


def _settings_then(request: Request, manifest: Mapping[str, Any]) -> Settings:
    """The recorded settings, with the tables of --obs where they are now."""
    settings = Settings.stored(manifest["settings"])
    if settings.obs and request.settings.obs:
        return Settings.stored(vars(settings) | {"obs": request.settings.obs})
    return settings


def with_search_version(settings: Settings, adopted: Mapping[str, str]) -> Settings:
    """A folder that holds release 0.2's neighbours keeps to their search, so as to reuse them."""
    has_earlier = any(key.startswith("neighbors-") for key in adopted)
    return replace(settings, search_version=settings.search_version or (1 if has_earlier else 2))


def _reads_alike(
    request: Request,
    digest: str,
    manifest: Mapping[str, Any],
    settings: Settings,
    adopted: Mapping[str, str],
    today: dict[str, Source],
) -> bool:
    """`today` keeps each reading of the input, by its key. The first says why it starts again."""
    key = Planner(request.storage, digest, settings).key(ingest.STAGE, {})[0]
    if adopted.get(key) == manifest["stages"]["ingest"]:
        return True
    is_same_input = digest == manifest["fingerprint"] or request.named_inputs == manifest["inputs"]
    then = stored_source(request, manifest["stages"]["ingest"])
    if then is None or not (is_same_input or settings.obs):
        return False
    now = today.get(key) or stored_source(request, adopted.get(key, key))
    is_first = now is None
    now = today[key] = now or read_today(request, settings)
    changes = differences(then, now, had_tables=bool(settings.obs))
    if changes and is_first and _was_of_these_files(request, manifest):
        remarks = [note for note in now.notes() if note not in then.notes()]
        warn(
            f"The input reads differently than in cellsne {manifest['versions']['cellsne']}, "
            f"so the run starts again: it has {', and '.join(changes)}. "
            + "".join(f"{remark} " for remark in remarks[:3])
            + "Any earlier map stays, and --reading literal goes on with the earlier stages."
        )
    return not changes


def _was_of_these_files(request: Request, manifest: Mapping[str, Any]) -> bool:
    inputs, settings = for_readers(request.inputs), _settings_then(request, manifest)
    return fingerprint(inputs, settings, with_tables=True) == manifest["fingerprint"]


def _adopt(
    request: Request,
    digest: str,
    theirs: Mapping[str, str],
    settings: Settings,
    adopted: dict[str, str],
) -> None:
    root = digest
    if settings.obs:
        root = fingerprint(for_readers(request.inputs), settings, with_tables=True)
    planner = _EarlierPlanner(request.storage, digest, settings, adopted, theirs=theirs)
    chained, folders = _chained_keys(root, settings), dict[str, str]()
    for stage in graph.upstream(graph.STAGES.values(), settings):
        key, is_final = planner.key(stage, folders)
        if stage.name in _CHAIN and stage.name in theirs:
            if next(chained) != theirs[stage.name] or not is_final:
                return
            # Its ingest had the tables joined, which is another stage's work now.
            holds_tables = bool(settings.obs) and stage in graph.TABLES
            if stage.version != _CHAIN[stage.name][0]:
                return
            if not holds_tables:
                adopted.setdefault(key, theirs[stage.name])
        folders[stage.name] = adopted.get(key, key)


@dataclass(kw_only=True)
class _EarlierPlanner(Planner):
    theirs: Mapping[str, str]

    def columns(self, names: tuple[str, ...], before: Mapping[str, str]) -> pd.DataFrame | None:
        return super().columns(names, {"ingest": self.theirs["ingest"]})

    def _ignored(self, stage: Stage, folders: Mapping[str, str]) -> set[str] | None:
        return super()._ignored(stage, self.theirs)


def _chained_keys(upstream: str, settings: Settings) -> Iterator[str]:
    """The keys that 0.2 would give the stages today, so that a changed side file is noticed."""
    for name, (version, names) in _CHAIN.items():
        stage = graph.STAGES[name]
        own = {each: None if each == "obs" else getattr(settings, each) for each in names.split()}
        if applies := stage.applies(settings):
            own |= hash_sources(stage, settings)
            own |= {"seed": settings.seed} if name == "harmony" else {}
        upstream = f"{name}-{hash_json([upstream, name, version, own])}"
        if applies:
            yield upstream
