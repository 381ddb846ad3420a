"""From the settings to an executor. `distributed` is imported only when it is asked for."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any

from cellsne.core.machine import usable_cores
from cellsne.errors import InputError
from cellsne.execution.budget import budget
from cellsne.execution.executor import Executor, Threads
from cellsne.execution.launcher import launcher
from cellsne.settings import Settings
from cellsne.store.storage import Storage

Connect = Callable[[Settings, Storage], AbstractContextManager[Executor]]


def check_dashboard(settings: Settings) -> None:
    if settings.dashboard and not find_spec("bokeh"):
        raise InputError(
            "--dashboard needs the package bokeh.", "Install the extra cellsne[dashboard]."
        )


def connect(settings: Settings, storage: Storage) -> AbstractContextManager[Executor]:
    if settings.scheduler:
        from cellsne.execution.existing import existing_cluster

        return existing_cluster(settings, storage)
    if settings.workers:
        return _local_cluster(settings, storage)
    threads = settings.threads or usable_cores()
    logging.getLogger("cellsne").info(f"Working on {threads} thread{'s' * (threads > 1)}.")
    return nullcontext(Threads(threads, budget(settings)))


def through_client(client: Any, settings: Settings) -> Connect:
    """For the user's own `distributed.Client`."""
    from cellsne.execution.existing import check_client, on_client

    check_client(client, settings)
    return partial(on_client, client)


@contextmanager
def _local_cluster(settings: Settings, storage: Storage) -> Iterator[Executor]:
    with launcher() as started:
        # Only now, so that the workers' imports go on beside this one.
        from cellsne.execution.local import local_cluster

        with local_cluster(settings, storage, started) as executor:
            yield executor
