"""An executor on a `distributed` cluster, whoever started it."""

import logging
import pickle
import pkgutil
import queue
import re
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, TypeVar

import psutil
from distributed import Client, Future, KilledWorker

from cellsne._version import __version__
from cellsne.core.machine import usable_cores
from cellsne.execution import ClusterError, tasks
from cellsne.execution.budget import MemoryEstimate
from cellsne.execution.executor import Advance, Threads, futures_in
from cellsne.settings import Settings
from cellsne.settings.execution import parse_size
from cellsne.store import lock
from cellsne.store.storage import Storage, StorageError

T = TypeVar("T")

# The scheduler never holds more of a run's tasks than this, however many blocks there are.
TASKS_IN_FLIGHT = 2048
BLOCKS_A_TASK = 8
SECONDS_BETWEEN_LOOKS = 1.0
_RESUME = "Run the same command again: finished work is kept."

log = logging.getLogger("cellsne")


def in_batches(indices: Sequence[int], threads: int) -> Iterator[Sequence[int]]:
    """Guided self-scheduling: a task costs milliseconds, yet the threads must end together."""
    while indices:
        size = min(max(len(indices) // (2 * threads), 1), BLOCKS_A_TASK)
        yield indices[:size]
        indices = indices[size:]


class Remote:
    """Runs every task on the workers. Subclasses look after workers of their own."""

    local_workers = 0

    def __init__(self, client: Client, ticket: tasks.Ticket, settings: Settings) -> None:
        self._client = client
        self._ticket = ticket
        self._settings = settings
        self._need = MemoryEstimate()
        self._workers: dict[str, dict[str, Any]] = {}
        self._looked = 0.0
        self._checked = False
        self._stage = self._name = "cellsne"

    def begin(self, stage: str, need: MemoryEstimate, stored: bool) -> None:
        self._need, self._stage = need, stage

    def begin_step(self, step: str) -> None:
        # Dask groups tasks by the words of their keys, up to the first that has a digit.
        self._name = "-".join([self._stage, *re.findall("[A-Za-z]+", step)])

    def release_workers(self) -> None:
        pass

    def each(
        self, job: Callable[[int], T], indices: Sequence[int], done: Callable[[T], None]
    ) -> None:
        if not indices:
            return
        with self.explained():
            self.check_workers()
            shared = (self._ticket, pickle.dumps(job), self._tasks_on_a_worker())
            present = sum(worker["nthreads"] for worker in self._workers.values())
            wanted = (self._settings.workers or 0) * (self._settings.threads or 1)
            batches = in_batches(indices, max(present, wanted))

            def each_done(outcomes: list[T]) -> None:
                for outcome in outcomes:
                    done(outcome)

            self._gather((self._submit(tasks.run_blocks, *shared, b) for b in batches), each_done)

    def each_delayed(
        self, task: Callable[..., T], calls: Sequence[tuple[Any, ...]], done: Callable[[T], None]
    ) -> None:
        from dask import delayed

        with self.explained():
            self.check_workers()
            checked = delayed(tasks.run_checked)
            graph = [checked(self._ticket, task, *c, dask_key_name=self._key()) for c in calls]
            address = self._client.scheduler.address
            if all(held.client.scheduler.address == address for held in futures_in(calls)):
                try:
                    futures = self._client.compute(graph)
                except TypeError:
                    log.info("The Dask array cannot be sent to workers, so it is computed here.")
                else:
                    return self._gather(iter(futures), done, submitted=futures)
        Threads(usable_cores()).each_delayed(task, calls, done)

    def run_exclusive(self, job: Callable[[int, Advance], T], advance: Advance) -> T:
        with self.explained():
            self.check_workers()
            name = max(self._workers, key=lambda name: self._workers[name]["nthreads"])
            threads = self._tasks_on_a_worker()
            reports: list[Any] = []
            outcomes: list[T] = []
            self._client.subscribe_topic(
                self._ticket.marker, lambda event: reports.append(event[1])
            )
            call = tasks.run_solo, self._ticket, pickle.dumps(job), threads
            try:
                self._gather(
                    iter([self._submit(*call, workers=[name], allow_other_workers=True)]),
                    outcomes.append,
                    idle=lambda: advance(*reports[-1]) if reports else None,
                )
            finally:
                self._client.unsubscribe_topic(self._ticket.marker)
            return outcomes[0]

    def memory(self) -> int:
        workers = sum(worker["metrics"].get("memory", 0) for worker in self._workers.values())
        return psutil.Process().memory_info().rss + workers

    def _tend_workers(self) -> bool:
        """Keep the workers coming. True if waiting for them may take any time."""
        return False

    def _budget_of_a_worker(self) -> int | None:
        if self._settings.memory is None:
            limits = [worker.get("memory_limit") for worker in self._workers.values()]
            return min(filter(None, limits), default=None)
        neighbors = Counter(worker["host"] for worker in self._workers.values())
        return parse_size(self._settings.memory, "memory") // max(neighbors.values(), default=1)

    def _tasks_on_a_worker(self) -> int:
        threads = max((worker["nthreads"] for worker in self._workers.values()), default=1)
        return self._need.tasks_within(
            self._budget_of_a_worker(), self._settings.threads or threads
        )

    def _key(self) -> str:
        return f"{self._name}-{uuid.uuid4().hex}"

    def _submit(self, *call: Any, **placement: Any) -> Future:
        return self._client.submit(*call, key=self._key(), **placement)

    def _gather(
        self,
        futures: Iterator[Future],
        done: Callable[[Any], None],
        idle: Callable[[], None] = lambda: None,
        submitted: Sequence[Future] = (),
    ) -> None:
        """Draws from `futures` as others end. After an error, none is left on the cluster."""
        running: set[Future] = set()
        try:
            self._wait_for(futures, running, done, idle)
        except BaseException:
            # The traceback would keep them alive, and a notebook keeps the traceback.
            for future in (*running, *submitted):
                future.release()
            raise

    def _wait_for(
        self,
        futures: Iterator[Future],
        running: set[Future],
        done: Callable[[Any], None],
        idle: Callable[[], None],
    ) -> None:
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        while True:
            for future in islice(futures, TASKS_IN_FLIGHT - len(running)):
                future.add_done_callback(ended.put)
                running.add(future)
            if not running:
                return
            if time.monotonic() - self._looked > SECONDS_BETWEEN_LOOKS:
                self._wait_for_a_worker()
            try:
                future = ended.get(timeout=SECONDS_BETWEEN_LOOKS / 4)
                # An outcome is lost with its worker, and Dask then runs the task again.
                outcome = future.result(timeout=5 * SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                idle()
            except TimeoutError:
                ended.put(future)
            else:
                running.remove(future)
                done(outcome)

    def _wait_for_a_worker(self) -> None:
        start = deadline_from = time.monotonic()
        announced = False
        while True:
            if self._client.status != "running":
                raise ConnectionError
            self._workers = self._client.sync(self._client.scheduler.identity, n_workers=-1)[
                "workers"
            ]
            self._looked = time.monotonic()
            if self._tend_workers():
                deadline_from = self._looked
            if self._workers:
                return
            if self._looked - deadline_from > self._settings.worker_timeout:
                raise ClusterError(
                    f"The cluster had no worker for {self._settings.worker_timeout:g} s.\n"
                    f"Start some, or raise --worker-timeout. {_RESUME}"
                )
            if not announced and self._looked - start > 10:
                announced = True
                log.info("Waiting for a worker.")
            time.sleep(min(0.02 + (self._looked - start) / 10, SECONDS_BETWEEN_LOOKS / 5))

    def check_workers(self) -> None:
        """Wait for a worker. The first time, make sure that all can do the work."""
        if self._checked and self._workers:
            return
        self._wait_for_a_worker()
        # A function of the standard library, which a worker without cellsne can run too.
        ask = (pkgutil.resolve_name, "cellsne:__version__")
        try:
            versions = {"The scheduler": self._client.run_on_scheduler(*ask)}
        except ImportError:
            versions = {"The scheduler": None}
        for address, answer in self._client.run(*ask, on_error="return").items():
            if isinstance(answer, str | ImportError):
                versions[f"The worker at {address}"] = answer if isinstance(answer, str) else None
        for who, version in versions.items():
            if version != __version__:
                raise tasks.wrong_version(who, version)
        for answer in self._client.run(self._ticket.check, on_error="return").values():
            # A worker that has just died is no mistake of the user's.
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise answer
        self._checked = True

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise ClusterError(
                f"{error.allowed_failures + 1} workers died on one task, perhaps out of "
                f"memory or time.\nGive them more, or lower --threads. {_RESUME}"
            ) from None
        except Exception as error:
            # A lost scheduler surfaces as any of several errors, depending on the moment.
            if isinstance(error, CancelledError | ConnectionError) or not self._is_connected():
                raise ClusterError(
                    f"The connection to the scheduler was lost.\n{_RESUME}"
                ) from None
            raise

    def _is_connected(self) -> bool:
        with suppress(Exception):
            return bool(self._client.sync(self._client.scheduler.identity, callback_timeout=10))
        return False


@contextmanager
def ticket_for(storage: Storage) -> Iterator[tasks.Ticket]:
    """Deleting the markers of dead drivers also stops the tasks that they left running."""
    for name in storage.children(lock.FOLDER):
        if name.startswith("driver-"):
            storage.remove(f"{lock.FOLDER}/{name}")
    marker = f"{lock.FOLDER}/driver-{uuid.uuid4().hex}"
    storage.write(marker, [])
    try:
        yield tasks.Ticket(__version__, storage, marker)
    finally:
        with suppress(StorageError):
            storage.remove(marker)


@contextmanager
def quiet_dask() -> Iterator[None]:
    """What goes wrong reaches the user as one message, and not as Dask's own tracebacks."""
    # Some have levels of their own, so their parent's is not enough.
    names = [
        name for name in list(logging.root.manager.loggerDict) if name.startswith("distributed")
    ]
    loggers = [logging.getLogger(name) for name in (*names, "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
