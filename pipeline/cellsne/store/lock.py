"""One driver to a run folder, on storage that may have no locks of its own.

The lock is the highest numbered file in `lock/`, which its holder rewrites every few seconds. A
dead holder's lock is taken over by creating the next number, which one driver alone can do.
"""

import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from cellsne.errors import InputError
from cellsne.store.storage import Storage, StorageError

FOLDER = "lock"
HEARTBEAT_SECONDS = 3.0
LEASE_SECONDS = 45.0
# Clocks of two hosts are trusted to agree this well, and no better.
CLOCK_SLACK_SECONDS = 600.0

log = logging.getLogger("cellsne")


class Lock:
    def __init__(self, storage: Storage, lease: float = LEASE_SECONDS) -> None:
        self._storage = storage
        self._lease = lease
        self._identity = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "processes": _process_space(),
            "started": _start_time(os.getpid()),
            "token": uuid.uuid4().hex,
        }
        self._number = 0
        self._released = threading.Event()
        self._lost = False
        self._heart = threading.Thread(target=self._beat, name="cellsne-lock", daemon=True)

    def __enter__(self) -> Self:
        before = _read_all(self._storage)
        if before:
            self._outwait(before)
        self._number = max(before, default=0) + 1
        if not self._storage.create(self._name, self._content()):
            raise self._refusal({})
        others = _read_all(self._storage)
        others.pop(self._number, None)
        if not others.items() <= before.items():
            self._storage.remove(self._name)
            raise self._refusal({})
        for number in others:
            self._storage.remove(f"{FOLDER}/{number}")
        self._heart.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._released.set()
        self._heart.join()
        with suppress(StorageError):
            if self._still_held():
                self._storage.remove(self._name)

    def check(self) -> None:
        if self._lost:
            raise StorageError(
                f"Another run took over {self._storage} while this one was stalled.\n"
                "Let that one finish: it carries on from the same work."
            )

    @property
    def _name(self) -> str:
        return f"{FOLDER}/{self._number}"

    def _content(self) -> bytes:
        return json.dumps({**self._identity, "time": time.time()}).encode()

    def _outwait(self, before: dict[int, bytes]) -> None:
        """Return once the holder is known to be dead."""
        holder = _parse(before[max(before)])
        alive = _is_alive(holder)
        if alive:
            raise self._refusal(holder)
        if alive is False or time.time() - holder.get("time", time.time()) > CLOCK_SLACK_SECONDS:
            return
        log.info(
            f"{self._storage} is locked by {_describe(holder)}. "
            f"Watching for up to {self._lease:.0f} s to see whether it is alive."
        )
        deadline = time.monotonic() + self._lease
        while time.monotonic() < deadline:
            time.sleep(0.5)
            now = _read_all(self._storage)
            if not now:
                return
            if now != before:
                raise self._refusal(holder)

    def _refusal(self, holder: dict[str, Any]) -> InputError:
        return InputError(
            f"{self._storage} is in use by {_describe(holder)}.",
            "Wait for it to end, or stop it, or choose another folder with --out.",
        )

    def _still_held(self) -> bool:
        locks = _read_all(self._storage)
        return _parse(locks.get(max(locks, default=0), b"")).get("token") == self._identity["token"]

    def _beat(self) -> None:
        while not self._released.wait(min(HEARTBEAT_SECONDS, self._lease / 4)):
            # A full disk or a failed request is for the run itself to report.
            with suppress(StorageError):
                if not self._still_held():
                    self._lost = True
                    return
                self._storage.write(self._name, [self._content()])


def current_holder(storage: Storage) -> str | None:
    """Who seems to be driving the run now. For display: nothing rests on the answer."""
    locks = _read_all(storage)
    holder = _parse(locks[max(locks)]) if locks else {}
    alive = _is_alive(holder)
    if alive is None:
        alive = time.time() - holder.get("time", 0) < LEASE_SECONDS
    return _describe(holder) if alive else None


def _read_all(storage: Storage) -> dict[int, bytes]:
    locks = {}
    for name in filter(str.isdecimal, storage.children(FOLDER)):
        with suppress(FileNotFoundError):
            locks[int(name)] = storage.read(f"{FOLDER}/{name}")
    return locks


def _parse(content: bytes) -> dict[str, Any]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(content))
    return {}


def _describe(holder: dict[str, Any]) -> str:
    known = "pid" in holder and "host" in holder
    return f"another run (process {holder['pid']} on {holder['host']})" if known else "another run"


def _is_alive(holder: dict[str, Any]) -> bool | None:
    """Whether the lock's holder still runs, or None if that cannot be seen from here."""
    if holder.get("processes") != _process_space():
        return None
    try:
        return _start_time(holder["pid"]) == holder["started"]
    except (psutil.AccessDenied, KeyError):
        return None


def _start_time(pid: int) -> int | None:
    """When a process started, which tells it from later ones of its id. None if it has ended."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            if psutil.LINUX:
                # Ticks since boot: psutil's own figure moves when the clock is set.
                return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19])
            return int(process.create_time())
    return None


def _process_space() -> str:
    """Equal for two processes that can see each other. Containers may share a host name."""
    parts = [socket.gethostname(), str(getattr(os, "getuid", str)())]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)
