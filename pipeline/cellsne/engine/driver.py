"""Takes a request through the stages, in order."""

import platform
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from cellsne.core.blocks import Runner
from cellsne.core.groups import COARSE_LABEL, LABEL
from cellsne.core.machine import usable_cores
from cellsne.engine import graph, working_copy
from cellsne.engine.keys import Planner, hash_sources
from cellsne.engine.observer import Observer
from cellsne.engine.request import Request
from cellsne.engine.runner import StageRunner
from cellsne.engine.sizing import (
    ColumnLoad,
    Size,
    bounded,
    check_fit,
    column_load,
    could_fit_any,
    glance,
    peek,
)
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.execution.budget import MemoryEstimate, all_threads, budget
from cellsne.execution.choice import Connect, check_dashboard, connect
from cellsne.execution.executor import Executor, single_threaded_blas
from cellsne.execution.heap import reusing_freed_memory
from cellsne.readers.fingerprint import digests
from cellsne.settings import Settings
from cellsne.stages import ingest
from cellsne.stages.columns import Columns
from cellsne.stages.contract import Context, Inputs, Results, Stage, for_readers
from cellsne.store import manifest as layout
from cellsne.store.completion import Completion, Cost, stage_path
from cellsne.store.labels import LabelFile
from cellsne.store.lock import Lock
from cellsne.store.records import METADATA
from cellsne.store.results import decode, encode
from cellsne.store.storage import Storage

# Shell text, in which users put keys.
_UNRECORDED = ("prologue", "directives")
# Smaller working steps stay until `clean`, since they make a repair quick.
_WORKING_BYTES_KEPT = 24 * 2**20


class Identity(NamedTuple):
    """What is known of the input before any stage."""

    stamps: list[Any]
    fingerprint: str
    # Only a budget is worth the look.
    size: Size | None
    sample_digests: Mapping[str, str]


@dataclass(frozen=True)
class Driver:
    """The one process that may write a run folder. `driving` makes it."""

    storage: Storage
    executor: Executor
    observer: Observer
    lock: Lock
    scratch: Path

    def run(
        self, request: Request, found: Identity, planner: Planner, check: Callable[[Results], None]
    ) -> StoredRun:
        """Compute, resume or repair every stage that the request asks for.

        `check` is called as soon as the input's genes and columns are known, and may refuse.
        """
        previous = layout.find_manifest(self.storage)
        planner.labels = self._frozen_labels(graph.of_run(request.settings), request.settings)
        try:
            return self._run_stages(request, found, planner, previous, check)
        except InputError:
            # A mistaken setting must not displace the run that was here.
            if previous:
                layout.write_manifest(self.storage, previous)
            raise

    def add(self, run: StoredRun, stage: Stage) -> StoredRun:
        """Add a stage that runs on request to a finished run."""
        run.require_complete()
        recorded, settings = run.manifest, run.settings
        labels = self._frozen_labels([stage], settings)
        planner = Planner(
            self.storage, recorded["fingerprint"], settings, recorded.get("adopted", {}), labels
        )
        folders = planner.plan([stage], recorded["stages"]).folders
        own = {name: getattr(settings, name) for name in stage.settings}
        manifest = {**recorded, "stages": folders, "settings": recorded["settings"] | own}
        sizing = [each for each in graph.upstream([stage], settings) if each.size][-1]
        assert sizing.size is not None
        result, cost = self._run_stage(
            stage,
            folders[stage.name],
            replace(run, labels=labels),
            run.inputs,
            sizing.size(run[sizing], None),
        )
        layout.keep_map(self.storage, manifest)
        layout.write_manifest(self.storage, manifest)
        finished, costs = {**run.finished, stage.name: result}, {**run.costs, stage.name: cost}
        return replace(run, finished=finished, costs=costs, manifest=manifest)

    def _frozen_labels(self, stages: list[Stage], settings: Settings) -> LabelFile | None:
        """A copy of the user's names, if a stage reads them, since they may be changed later."""
        if any({LABEL, COARSE_LABEL} & set(stage.columns(settings)) for stage in stages):
            return LabelFile(self.storage).frozen()
        return None

    def _run_stages(
        self,
        request: Request,
        found: Identity,
        planner: Planner,
        previous: dict[str, Any],
        check: Callable[[Results], None],
    ) -> StoredRun:
        finished: dict[str, Any] = {}
        costs, size = {}, found.size
        manifest, is_provisional = self._record(request, planner, previous)
        waiting = graph.requested(request.settings)
        while waiting:
            stage = waiting.pop(0)
            if is_provisional:
                manifest, is_provisional = self._record(request, planner, previous)
            folder = manifest["stages"][stage.name]
            # It sees each result as that is added to `finished`.
            run = Results(planner.settings, finished, labels=planner.labels)
            with (
                self._watching_input(request, found.stamps, stage, folder),
                self._copying_input(stage, finished, manifest["stages"], size, run.settings),
            ):
                finished[stage.name], costs[stage.name] = self._run_stage(
                    stage, folder, run, request.inputs, size, found.sample_digests
                )
            if stage in graph.TABLES and not set(graph.TABLES) & set(waiting):
                check(run)
            if stage.size:
                size = stage.size(run[stage], size)
                self._check_fit(stage, run, size)
            if stage.role == "map":
                layout.keep_map(self.storage, manifest)
                waiting += [s for s in _added_to(manifest, request.settings) if s not in waiting]
        if is_provisional:
            manifest, _ = self._record(request, planner, previous)
        return StoredRun(
            planner.settings,
            finished,
            self.storage,
            manifest,
            costs,
            request.inputs,
            labels=LabelFile(self.storage),
        )

    def _check_fit(self, stage: Stage, run: Results, size: Size) -> None:
        """Refuses a run that the result of this stage shows to exceed its budget."""
        settings = run.settings
        known = size if size.is_filtered else bounded(size, settings)
        is_counted = stage.role == "kept" and settings.memory is not None
        load = column_load(run) if is_counted else ColumnLoad()
        check_fit(known, settings, self.executor.local_workers, is_late=True, load=load)

    @contextmanager
    def _copying_input(
        self,
        stage: Stage,
        finished: dict[str, Any],
        folders: Mapping[str, str],
        size: Size | None,
        settings: Settings,
    ) -> Iterator[None]:
        """Has a first pass over the input write the working copy, which later stages then read."""
        name, storage = ingest.STAGE.name, self.storage
        if stage not in working_copy.WRITERS or Completion.find(storage, folders[stage.name]):
            yield
            return
        need = working_copy.bytes_of(size, settings) if size else 0
        finished[name] = working_copy.with_copy(finished[name], storage, folders[name], need)
        yield
        finished[name] = working_copy.read_only(finished[name])

    def _record(
        self, request: Request, planner: Planner, previous: dict[str, Any]
    ) -> tuple[dict[str, Any], bool]:
        """Plans the run and writes its manifest. Says also whether the plan is provisional."""
        folders, is_provisional = planner.plan(graph.of_run(request.settings))
        # What was added on request stays with its map, and is repaired with it.
        kept = layout.find_manifest(
            self.storage, layout.map_file(layout.map_key({"stages": folders}))
        )
        for stage in graph.ON_REQUEST:
            if stage.name in kept.get("stages", ()) and stage.name not in folders:
                then = Settings.stored(kept["settings"])
                planner.settings = replace(
                    planner.settings, **{n: getattr(then, n) for n in stage.settings}
                )
                folders = planner.plan([stage], folders).folders
        manifest = {
            "cellsne_format": layout.FORMAT,
            "inputs": request.named_inputs,
            "fingerprint": planner.fingerprint,
            "settings": {k: v for k, v in asdict(planner.settings).items() if k not in _UNRECORDED},
            "stages": folders,
            "adopted": planner.adopted,
            "versions": layout.versions(),
            "machine": f"{platform.system()} {platform.machine()}",
        }
        if planner.labels:
            manifest["labels"] = planner.labels.name
        if previous and layout.map_key(previous) == layout.map_key(manifest):
            unfinished = Completion.find(self.storage, folders[layout.MAP_STAGE]) is None
            if unfinished and (changed := layout.changed_versions(previous)):
                warn(f"The run was begun with other versions, so its bits may be mixed: {changed}.")
            # The versions are those that made the map, not those that last looked at it.
            manifest |= {fact: previous[fact] for fact in ("versions", "machine")}
        elif previous and not is_provisional and _is_upgrade(previous, manifest):
            warn(
                f"This run was begun with cellsne {previous['versions']['cellsne']}, whose methods "
                "differ, so its map is made anew. Any earlier map stays: `cellsne status` lists it."
            )
        layout.write_manifest(self.storage, manifest)
        return manifest, is_provisional

    def _run_stage(
        self,
        stage: Stage,
        folder: str,
        run: Results,
        inputs: Inputs,
        size: Size | None,
        sample_digests: Mapping[str, str] = {},
    ) -> tuple[Any, Cost]:
        name, need = stage.name, stage.memory(size, run.settings) if size else MemoryEstimate()
        self.observer.started(name)
        start = time.perf_counter()
        runner = StageRunner(self.storage, stage_path(folder), self.executor, self._advanced)
        before = Completion.find(self.storage, folder)
        self.executor.begin(name, need, stored=before is not None)
        if stage.is_exclusive:
            self.executor.release_workers()
        if before and before.cleaned and self._is_whole(runner, before, folder):
            # Replaying would only make the deleted steps again.
            self.observer.finished(name, time.perf_counter() - start, True)
            return decode(before.result, stage.result, self.storage), before.cost
        settings = _within_budget(run.settings, need, self.executor)
        run = Results(settings, run.finished, labels=run.labels)
        with _peak_of(self.executor.memory) as peak:
            context = _context(stage, run, runner, inputs, self.scratch / folder)
            result = stage.compute(replace(context, digests=sample_digests))
        seconds = time.perf_counter() - start
        # Checking or repairing a stage says nothing of what it costs.
        cost = before.cost if before else Cost(seconds, peak(), 0)
        completion = Completion(encode(result), runner.steps, cost)
        completion, doomed = _without_large_working_steps(self.storage, folder, completion)
        self.lock.check()
        completion.write(self.storage, folder)
        for path in doomed:
            self.storage.remove_on_threads(path, settings.threads or usable_cores())
        self.observer.finished(name, seconds, before is not None and not runner.computed)
        return result, completion.cost

    def _advanced(self, step: str, done: int, total: int) -> None:
        self.lock.check()
        self.observer.advanced(step, done, total)

    def _is_whole(self, runner: StageRunner, completion: Completion, folder: str) -> bool:
        steps = completion.blocks(self.storage, folder)
        return all(len(runner.whole(blocks)) == len(blocks) for blocks in steps)

    @contextmanager
    def _watching_input(
        self, request: Request, stamps: list[Any], stage: Stage, folder: str
    ) -> Iterator[None]:
        """Blocks made from a file as it changed must not stay under the old file's key."""
        try:
            yield
        finally:
            if stage.reads_input and request.stamps() != stamps:
                self.storage.remove(stage_path(folder))
                raise InputError(
                    f"The input changed as it was read: {', '.join(request.named_inputs)}.",
                    "Wait until it is complete, then run the same command again.",
                )


@contextmanager
def driving(
    storage: Storage, settings: Settings, observer: Observer, connect: Connect = connect
) -> Iterator[Driver]:
    layout.find_manifest(storage)
    layout.claim(storage)
    with ExitStack() as stack:
        lock = stack.enter_context(Lock(storage))
        stack.enter_context(single_threaded_blas())
        if settings.memory is None:
            stack.enter_context(reusing_freed_memory())
        if storage.local:
            scratch = storage.local / layout.SCRATCH
        else:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cellsne-")))
        stack.callback(working_copy.remove, storage, settings.threads or usable_cores())
        executor = stack.enter_context(connect(settings, storage))
        yield Driver(storage, executor, observer, lock, scratch)


def preflight(request: Request, thorough: bool) -> Size | None:
    """Refuse now what would otherwise be refused late. If `thorough`, open the input too."""
    settings = request.settings
    check_dashboard(settings)
    for stage in graph.requested(settings):
        stage.check(settings)
    size = peek(request.inputs, settings) if thorough else None
    if not request.given_files:
        # This reads the files that settings name.
        for stage in graph.of_run(settings):
            hash_sources(stage, settings)
    return size


def identify(request: Request, local_workers: int) -> Identity:
    """The stamps are taken first, so that a change during the hashing is noticed."""
    settings = request.settings
    has_budget = settings.memory is not None
    size = glance(request.inputs, settings, local_workers) if has_budget else None
    size = preflight(request, thorough=has_budget and size is None) or size
    if size is None and has_budget and not could_fit_any(settings, local_workers):
        # Even reading it into the run folder would exceed the budget.
        size = peek(request.inputs, settings, at_any_cost=True)
    if size:
        check_fit(size, settings, local_workers)
    threads = settings.threads or usable_cores()
    stamps = request.stamps()
    found = digests(for_readers(request.inputs), settings, threads)
    return Identity(stamps, found.whole, size, found.of_samples)


def _added_to(manifest: dict[str, Any], settings: Settings) -> list[Stage]:
    """The stages added on request. A run that writes its outputs would lose them there."""
    if not set(graph.requested(settings)) >= set(graph.of_run(settings)):
        return []
    return [stage for stage in graph.ON_REQUEST if stage.name in manifest["stages"]]


def _without_large_working_steps(
    storage: Storage, folder: str, completion: Completion
) -> tuple[Completion, list[str]]:
    """The record, with the bytes that stay, and what to delete once it is written."""
    cleaned, working = completion.without_working_steps(storage, folder)
    sizes = {f: n for f, n in storage.sizes(stage_path(folder)).items() if not f.endswith(METADATA)}
    within = tuple(f"{path}/" for path in working)
    spared = sum(size for file, size in sizes.items() if file.startswith(within))
    if spared < _WORKING_BYTES_KEPT:
        cleaned, working, spared = completion, [], 0
    return replace(
        cleaned, cost=replace(completion.cost, disk=sum(sizes.values()) - spared)
    ), working


def _within_budget(settings: Settings, need: MemoryEstimate, executor: Executor) -> Settings:
    """The settings with no more threads than fit, for a stage that starts its own."""
    if settings.memory is None:
        return settings
    workers = executor.local_workers
    threads = need.tasks_within(budget(settings, workers), all_threads(settings, workers))
    return settings.with_threads(threads)


def _context(stage: Stage, run: Results, runner: Runner, inputs: Inputs, scratch: Path) -> Context:
    """What a stage is given, which is only what its key covers."""
    settings = run.settings
    covered = graph.covered_by(stage, settings)
    read = {name for each in covered for name in each.settings_read(settings)}
    ignored = {name for each in covered for name in each.settings} - read
    finished = {each.name: run[each] for each in run.stages if each in covered - {stage}}
    declared = tuple(stage.columns(settings))
    columns = Columns(run, declared) if declared else None
    restricted = settings.restricted_to(read, ignored)
    return Context(restricted, finished, runner, columns, inputs, scratch)


def _is_upgrade(previous: dict[str, Any], manifest: dict[str, Any]) -> bool:
    """Whether the same request is now made of another release."""
    then, now = (Settings.stored(each["settings"]).of_results() for each in (previous, manifest))
    return (
        all(then[name] == now[name] for name in then if name in previous["settings"])
        and any(previous[fact] == manifest[fact] for fact in ("fingerprint", "inputs"))
        and previous["versions"]["cellsne"] != manifest["versions"]["cellsne"]
    )


@contextmanager
def _peak_of(measure: Callable[[], int]) -> Iterator[Callable[[], int]]:
    peak = measure()
    ended = threading.Event()

    def sample() -> None:
        nonlocal peak
        while not ended.wait(0.05):
            peak = max(peak, measure())

    threading.Thread(target=sample, name="cellsne-memory", daemon=True).start()
    try:
        yield lambda: peak
        peak = max(peak, measure())
    finally:
        ended.set()
