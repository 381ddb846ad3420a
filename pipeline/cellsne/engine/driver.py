"""Takes a request through the stages, in order."""

import platform
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from cellsne.cluster.budget import MemoryEstimate
from cellsne.cluster.choice import Connect, connect
from cellsne.cluster.executor import Executor, single_threaded_blas
from cellsne.cluster.machine import usable_cores
from cellsne.engine import graph
from cellsne.engine.observer import Observer
from cellsne.engine.request import Request
from cellsne.engine.runner import StageRunner
from cellsne.engine.sizing import Size, check_fit, needs, peek, size_of
from cellsne.engine.stored import StoredRun
from cellsne.errors import InputError, warn
from cellsne.readers.fingerprint import fingerprint
from cellsne.settings import Settings
from cellsne.stages import harmony
from cellsne.stages.contract import Context, Inputs, for_readers
from cellsne.store import manifest as layout
from cellsne.store.completion import Completion, Cost, stage_path
from cellsne.store.lock import Lock
from cellsne.store.records import METADATA
from cellsne.store.results import decode, encode
from cellsne.store.storage import Storage

# After these, nothing reads the input.
_READING_STAGES = ("ingest", "filter", "normalize", "pca")
# Shell text, in which users put keys.
_UNRECORDED = ("prologue", "directives")


@dataclass(frozen=True)
class Driver:
    """The one process that may write a run folder. `driving` makes it."""

    storage: Storage
    executor: Executor
    observer: Observer
    lock: Lock
    scratch: Path

    def run(self, request: Request, stamps: list[Any], digest: str) -> StoredRun:
        """Compute, resume or repair every stage that the request asks for."""
        for name, content in request.given_files.items():
            self.storage.write(name, [content])
        settings, folders = request.settings, graph.plan(digest, request.settings)
        # A sweep stays with its map, and is repaired with it.
        kept = layout.find_manifest(self.storage, _map_file(folders))
        if graph.SWEEP in kept.get("stages", ()):
            swept = Settings.stored(kept["settings"]).of_stage(graph.SWEEP)
            settings = replace(settings, **swept)
            folders = _with_sweep(folders, settings)
        manifest = {
            "inputs": request.named_inputs,
            "fingerprint": digest,
            "settings": {k: v for k, v in asdict(settings).items() if k not in _UNRECORDED},
            "stages": folders,
            "versions": layout.versions(),
            "machine": f"{platform.system()} {platform.machine()}",
        }
        previous = layout.find_manifest(self.storage)
        if previous.get("stages") == folders:
            unfinished = Completion.find(self.storage, folders["embed"]) is None
            if unfinished and (changed := layout.changed_versions(previous)):
                warn(f"The run was begun with other versions, so its bits may be mixed: {changed}.")
            # The versions are those that made the results, not those that last looked at them.
            manifest |= {fact: previous[fact] for fact in ("versions", "machine")}
        elif previous and _is_upgrade(previous, manifest):
            warn(
                f"This run was begun with cellsne {previous['versions']['cellsne']}, whose methods "
                "differ, so its map is made anew. Any earlier map stays: `cellsne status` lists it."
            )
        layout.write_manifest(self.storage, manifest)
        try:
            return self._run_stages(request, stamps, settings, manifest)
        except InputError:
            # A mistaken setting must not displace the run that was here.
            if previous:
                layout.write_manifest(self.storage, previous)
            raise

    def sweep(self, run: StoredRun) -> StoredRun:
        """Add the sweep that `run.settings` describe to a finished run."""
        run.require(graph.REGULAR[-1])
        folders = _with_sweep(run.manifest["stages"], run.settings)
        finished, costs = dict(run.finished), dict(run.costs)
        finished.pop(graph.SWEEP, None)
        cells, genes = run["ingest"].shape
        need = needs(Size(run["filter"].cells, cells, genes, 0), run.settings)[graph.SWEEP]
        finished[graph.SWEEP], costs[graph.SWEEP] = self._run_stage(
            graph.SWEEP, folders, run.settings, finished, run.inputs, need
        )
        settings = run.manifest["settings"] | run.settings.of_stage(graph.SWEEP)
        manifest = {**run.manifest, "stages": folders, "settings": settings}
        layout.write_manifest(self.storage, manifest, _map_file(folders))
        layout.write_manifest(self.storage, manifest)
        return replace(run, finished=finished, costs=costs, manifest=manifest)

    def _run_stages(
        self, request: Request, stamps: list[Any], settings: Settings, manifest: dict[str, Any]
    ) -> StoredRun:
        folders = manifest["stages"]
        finished: dict[str, Any] = {}
        costs = {}
        size = None
        for name in graph.ALL:
            if name in folders:
                need = needs(size, settings)[name] if size else MemoryEstimate()
                with self._watching_input(request, stamps, name, folders[name]):
                    finished[name], costs[name] = self._run_stage(
                        name, folders, settings, finished, request.inputs, need
                    )
            if name == "ingest":
                size = size_of(finished[name])
            if name == "filter" and size:
                size = replace(size, cells=finished[name].cells)
                check_fit(size, settings, self.executor.local_workers)
            if name == "embed":
                layout.write_manifest(self.storage, manifest, _map_file(folders))
            if name == settings.until:
                break
        return StoredRun(settings, finished, self.storage, manifest, costs, request.inputs)

    def _run_stage(
        self,
        name: str,
        folders: dict[str, str],
        settings: Settings,
        finished: dict[str, Any],
        inputs: Inputs,
        need: MemoryEstimate,
    ) -> tuple[Any, Cost]:
        stage, folder = graph.load_stage(name), folders[name]
        self.observer.started(name)
        start = time.perf_counter()
        runner = StageRunner(self.storage, stage_path(folder), self.executor, self._advanced)
        before = Completion.find(self.storage, folder)
        self.executor.begin(name, need, stored=before is not None)
        if before and before.cleaned and self._is_whole(runner, before, folder):
            # Replaying would only make the deleted steps again.
            self.observer.finished(name, time.perf_counter() - start, True)
            return decode(before.result, stage.result, self.storage), before.cost
        with _peak_of(self.executor.memory) as peak:
            scratch = self.scratch / folder
            result = stage.compute(Context(settings, dict(finished), runner, inputs, scratch))
        seconds = time.perf_counter() - start
        sizes = self.storage.sizes(stage_path(folder))
        disk = sum(size for file, size in sizes.items() if not file.endswith(METADATA))
        # Checking or repairing a stage says nothing of what it costs.
        cost = replace(before.cost, disk=disk) if before else Cost(seconds, peak(), disk)
        self.lock.check()
        Completion(encode(result), runner.steps, cost).write(self.storage, folder)
        self.observer.finished(name, seconds, before is not None and not runner.computed)
        return result, cost

    def _advanced(self, step: str, done: int, total: int) -> None:
        self.lock.check()
        self.observer.advanced(step, done, total)

    def _is_whole(self, runner: StageRunner, completion: Completion, folder: str) -> bool:
        steps = completion.blocks(self.storage, folder)
        return all(len(runner.whole(blocks)) == len(blocks) for blocks in steps)

    @contextmanager
    def _watching_input(
        self, request: Request, stamps: list[Any], name: str, folder: str
    ) -> Iterator[None]:
        """Blocks made from a file as it changed must not stay under the old file's key."""
        try:
            yield
        finally:
            if name in _READING_STAGES and request.stamps() != stamps:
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
        if storage.local:
            scratch = storage.local / layout.SCRATCH
        else:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cellsne-")))
        executor = stack.enter_context(connect(settings, storage))
        yield Driver(storage, executor, observer, lock, scratch)


def preflight(request: Request, thorough: bool) -> Size | None:
    """Refuse now what would otherwise be refused late. If `thorough`, open the input too."""
    settings = request.settings
    if harmony.applies(settings):
        harmony.require_library()
    size = peek(request.inputs, settings) if thorough else None
    if not request.given_files:
        # This reads the files that settings name.
        graph.plan("", settings)
    return size


def identify(request: Request, local_workers: int) -> tuple[list[Any], str]:
    """The input's stamps, and then the fingerprint of its content."""
    settings = request.settings
    if size := preflight(request, thorough=settings.memory is not None):
        check_fit(size, settings, local_workers)
    threads = settings.threads or usable_cores()
    return request.stamps(), fingerprint(for_readers(request.inputs), settings, threads)


def _is_upgrade(previous: dict[str, Any], manifest: dict[str, Any]) -> bool:
    """Whether the same request leads to another map under this release."""
    then, now = (
        (each["fingerprint"], Settings.stored(each["settings"]).of_results())
        for each in (previous, manifest)
    )
    return (
        then == now
        and previous["versions"]["cellsne"] != manifest["versions"]["cellsne"]
        and layout.map_key(previous) != layout.map_key(manifest)
    )


def _map_file(folders: dict[str, str]) -> str:
    return layout.map_file(layout.map_key({"stages": folders}))


def _with_sweep(folders: dict[str, str], settings: Settings) -> dict[str, str]:
    upstream = folders[graph.REGULAR[-1]]
    stage = graph.load_stage(graph.SWEEP)
    return {**folders, graph.SWEEP: graph.folder_after(upstream, stage, settings)}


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
