"""A disk cache for compiled kernels, in place of Numba's own.

Numba's cache goes stale when a callee in another file changes, lets cold workers race on its index
file, and raises at import when nothing is writable. Here each compiled form is one file, named by a
hash of all that went into it and published by rename.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, Protocol

import numba
import numpy as np

from cellsne.kernels._numba_internals import NullCache, deserialize, serialize, target_of

_CONSTANTS = (bool, int, float, str, np.generic)
_DIGEST_BYTES = 32


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "cellsne"
    yield Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "cellsne"
    if hasattr(os, "getuid"):
        yield Path(tempfile.gettempdir()) / f"cellsne-{os.getuid()}"


@functools.cache
def cache_folder() -> Path | None:
    """The first writable folder that is this user's own: its files are run as code."""
    for candidate in _candidate_folders():
        with contextlib.suppress(OSError, RuntimeError):
            folder = candidate.expanduser()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if not hasattr(os, "getuid") or folder.lstat().st_uid == os.getuid():
                return folder
    return None


@functools.cache
def _source(module: ModuleType) -> str:
    """Read once: a source file replaced later must not lend its name to this code."""
    return Path(inspect.getfile(module)).read_text(encoding="utf-8")


def _is_constant(value: Any) -> bool:
    is_tuple = isinstance(value, tuple) and all(map(_is_constant, value))
    return is_tuple or isinstance(value, _CONSTANTS)


def _reach(module: ModuleType, found: dict[str, str]) -> None:
    """Notes the source and the constants of a module, and of each of ours that it refers to.

    Numba finds callees and constants among a module's globals. Following the same objects covers
    every form of import.
    """
    found[module.__name__] = source = _source(module)
    waiting = [item for item in vars(module).items() if not item[0].startswith("__")]
    while waiting:
        name, value = waiting.pop()
        owner = getattr(value, "__name__" if inspect.ismodule(value) else "__module__", None)
        if _is_constant(value):
            found[f"{module.__name__}:{name}"] = repr(value)
        elif not isinstance(owner, str) or owner.partition(".")[0] != "cellsne":
            continue
        elif hasattr(value, "__path__"):
            # A package holds whatever the process has imported, so take only what is named.
            members = re.findall(rf"\b{re.escape(name)}\.(\w+)", source)
            waiting += [(f"{name}.{each}", vars(value).get(each)) for each in set(members)]
        elif owner not in found:
            _reach(sys.modules[owner], found)


@functools.cache
def _read_sources(module: ModuleType) -> None:
    """Those of a module and of the kernels' modules loaded before it, while they are its code."""
    loaded = [
        each for name, each in list(sys.modules.items()) if name.startswith(f"{__package__}.")
    ]
    for each in (module, *loaded):
        if not hasattr(each, "__path__"):
            _source(each)


@functools.cache
def source_digest(module: ModuleType) -> str:
    found: dict[str, str] = {}
    _reach(module, found)
    return hashlib.sha256(repr(sorted(found.items())).encode()).hexdigest()


@functools.cache
def _announce_compiling() -> None:
    """Once a process. A later run may be the first to need some other kernel."""
    kept = "later runs reuse them" if cache_folder() else "set NUMBA_CACHE_DIR to keep them"
    logging.getLogger("cellsne").info(
        f"compiling kernels that no earlier run has needed on this CPU; {kept}"
    )


class Claims(Protocol):
    """Keeps processes that share the cache from compiling the same kernel at once."""

    def acquire(self, kernel: str, number: int) -> None:
        """Wait until no other is compiling `kernel` in the form that `number` stands for."""

    def release(self, number: int) -> None: ...


def _read(file: Path) -> bytes | None:
    """None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        content = file.read_bytes()
        if content[:_DIGEST_BYTES] == hashlib.sha256(body := content[_DIGEST_BYTES:]).digest():
            return body
    return None


def _number(file: Path) -> int:
    return int(file.name[-7:], 16)


class KernelCache(NullCache):
    # Set while `_helpers.py` compiles side by side.
    claims: ClassVar[Claims | None] = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._module = sys.modules[function.__module__]
        _read_sources(self._module)

    def _file(self, signature: Any, codegen: Any) -> Path | None:
        folder = cache_folder()
        versions = (sys.version, numba.__version__, np.__version__)
        options = [os.environ.get(name) for name in ("NUMBA_BOUNDSCHECK", "NUMBA_OPT")]
        key = repr((source_digest(self._module), signature, target_of(codegen), versions, options))
        name = f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"
        return folder / name if folder else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        file = self._file(signature, context.codegen())
        body = file and _read(file)
        if not body:
            _announce_compiling()
        if file and not body and (claims := self.claims):
            module = self._function.__module__.removeprefix("cellsne.kernels.")
            claims.acquire(f"{module}:{self._function.__name__}", _number(file))
            if body := _read(file):
                claims.release(_number(file))
        return deserialize(body, context) if body else None

    def save_overload(self, signature: Any, result: Any) -> None:
        if (file := self._file(signature, result.codegen)) is None:
            return
        if (body := serialize(result)) is not None:
            # A full disk costs a compile next time, and nothing else.
            with contextlib.suppress(OSError):
                with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as draft:
                    draft.write(hashlib.sha256(body).digest() + body)
                Path(draft.name).replace(file)
        if claims := self.claims:
            claims.release(_number(file))
