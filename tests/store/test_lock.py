import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from threading import Barrier

import pytest

from cellsne import InputError
from cellsne.store.lock import Lock, current_holder
from cellsne.store.storage import StorageError, open_storage
from tests.support.runs import wait_for

HOLD = """
import sys, time
from cellsne.store import lock, storage
if sys.argv[2] == "far":
    lock._process_space = lambda: "another machine"
with lock.Lock(storage.open_storage(sys.argv[1]), lease=0.4):
    print(flush=True)
    time.sleep(300)
"""


@pytest.mark.parametrize("where", ["near", "far"])
def test_a_live_driver_is_respected_and_a_dead_one_is_replaced(tmp_path, where):
    storage = open_storage(tmp_path)
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path, where], stdout=-1) as driver:
        try:
            driver.stdout.readline()
            with pytest.raises(InputError, match=f"process {driver.pid}"), Lock(storage):
                pass
        finally:
            driver.kill()
    with Lock(storage, lease=1):
        assert current_holder(storage)
    assert current_holder(storage) is None


def test_one_alone_of_many_takes_over_a_dead_lock(tmp_path):
    storage = open_storage(tmp_path)
    for _ in range(20):
        storage.write("lock/7", [json.dumps({"time": time.time() - 3600}).encode()])
        start = Barrier(6)

        def take(_, start=start):
            start.wait()
            try:
                return Lock(storage).__enter__()
            except InputError:
                return None

        with ThreadPoolExecutor(6) as pool, ExitStack() as stack:
            holders = [stack.push(lock) for lock in pool.map(take, range(6)) if lock]
            assert len(holders) == 1


def test_a_driver_that_was_taken_for_dead_stops_and_leaves_the_new_lock(tmp_path):
    storage = open_storage(tmp_path)

    def has_stopped():
        try:
            lock.check()
        except StorageError as error:
            return "took over" in str(error)

    with Lock(storage, lease=0.2) as lock:
        storage.write("lock/2", [b"{}"])
        wait_for(has_stopped)
    assert storage.exists("lock/2")
