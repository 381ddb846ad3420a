"""What a user asked for, made absolute and checked before anything is written."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from cellsne.core import downloads
from cellsne.core.locations import is_url, is_within, resolved
from cellsne.engine.settings_file import read_settings
from cellsne.errors import InputError
from cellsne.readers.dataset import Context
from cellsne.readers.fingerprint import input_files
from cellsne.readers.io.files import File
from cellsne.readers.opening import find_samples
from cellsne.readers.samples.libraries import NONE, NUMBERED, choose_libraries
from cellsne.settings import DECLARED, Settings, lookup
from cellsne.stages.contract import Inputs, for_readers
from cellsne.store import manifest
from cellsne.store.hashing import hash_array
from cellsne.store.storage import Storage, is_partial, locate, open_storage

# Values of --init and --libraries that are never the name of a file.
_STARTS = ("pca", "random")
_WORDS = (*_STARTS, "auto", NONE, NUMBERED)


@dataclass(frozen=True)
class Request:
    inputs: Inputs
    storage: Storage
    settings: Settings
    # Files to put in the run folder, for settings that were given as arrays.
    given_files: Mapping[str, bytes] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any, out: Any, given: Mapping[str, Any], config: Any = None) -> Self:
        if not isinstance(out, str | os.PathLike) or not os.fspath(out):
            raise InputError(f"{out!r} cannot be the run folder.", "Give a path or a URL.")
        storage = open_storage(out)
        downloads.check_again()
        values = merged(given, config)
        files = {}
        if isinstance(values.get("init"), list | tuple) or hasattr(values.get("init"), "shape"):
            name, files[name] = _as_file(values["init"])
            values["init"] = f"{storage.root}/{name}"
        inputs, settings = as_inputs(data), with_absolute_paths(Settings(**values))
        request = cls(inputs, storage, _with_libraries_chosen(inputs, settings), files)
        request._check_folder()
        return request

    @property
    def named_inputs(self) -> list[str]:
        return [each for each in self.inputs if isinstance(each, str)]

    def write_given_files(self) -> None:
        for name, content in self.given_files.items():
            self.storage.write(name, [content])

    def stamps(self) -> list[Any]:
        """Values that change when an input file is written, and that are quick to read."""
        return [file.stamp() for file in self._files]

    @cached_property
    def _files(self) -> list[File]:
        """Finding them opens every sample, so it is done once."""
        return input_files(for_readers(self.inputs), self.settings, searched=False)

    def _check_folder(self) -> None:
        out = resolved(self.storage.root)
        named = (self.settings.gene_list, self.settings.init)
        side_files = [each for each in named if isinstance(each, str) and Path(each).is_file()]
        # The folder's own files that are meant for --init never change.
        side_files = [
            each
            for each in side_files
            if not (manifest.given_name(each, "init") or manifest.map_in(each))
        ]
        for path in [*self.named_inputs, *(file.location for file in self._files), *side_files]:
            source = resolved(path)
            if is_within(out, source):
                raise InputError(
                    f"--out {self.storage} {'is' if out == source else 'lies inside'} the input "
                    f"{path}, and cellsne never writes to its input.",
                    "Choose another folder with --out.",
                )
            if any(is_within(source, out / name) for name in manifest.OWN_NAMES):
                raise InputError(
                    f"The run would write over its own input, {path}.",
                    "Choose another folder with --out.",
                )
        if self.settings.init not in (None, *_STARTS) and resolved(str(self.settings.init)) == out:
            raise InputError(
                "--init is the run folder itself, whose map would change under the run.",
                f"Give one of its maps, as in --init {self.storage}/{manifest.map_file('KEY')}; "
                "`cellsne status` lists the keys.",
            )
        if isinstance(out, Path):
            # A drive of Windows may be absent, where the root of other systems never is.
            nearest = next(filter(os.path.lexists, [out, *out.parents]), None)
            if nearest is None:
                raise InputError(f"There is no {out.anchor}.", "Choose another folder with --out.")
            if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
                problem = "cannot be written" if nearest.is_dir() else "is a file, not a folder"
                raise InputError(f"{nearest} {problem}.", "Choose another folder with --out.")
        taken = sorted(set(self.storage.children()) & set(manifest.OWN_NAMES))
        if taken == [manifest.STAGES] and all(map(is_partial, self.storage.children(taken[0]))):
            # A run was stopped in the act of claiming the folder.
            return
        if taken and not manifest.is_run_folder(self.storage):
            raise InputError(
                f"{self.storage} is not a run folder, and a run would write over its {taken[0]}.",
                "Choose a new or an empty folder with --out.",
            )


def _with_libraries_chosen(inputs: Inputs, settings: Settings) -> Settings:
    """The choice is recorded, so that an input without libraries keeps the keys that it had."""
    context, choice = Context(settings, Path()), NONE
    if len(inputs) == 1 and isinstance(inputs[0], str):
        found = find_samples(inputs, context)
        if len(found) == 1 and found[0].columns is None:
            choice = choose_libraries(found[0], context)
    return settings.updated(libraries=choice)


def merged(given: Mapping[str, Any], config: Any) -> dict[str, Any]:
    """Settings in `given` win over those in the file `config`."""
    values = read_settings(config) if config else {}
    return values | {lookup(name).name: value for name, value in given.items()}


def with_absolute_paths(settings: Settings) -> Settings:
    def absolute(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(absolute, value))
        if not isinstance(value, str) or value in _WORDS:
            return value
        if value.startswith("!") and (is_url(value[1:]) or os.path.lexists(value[1:])):
            # The cells that a file of --subset does not list.
            return "!" + locate(value[1:])
        return locate(value) if is_url(value) or os.path.lexists(locate(value)) else value

    paths = [name for name, declared in DECLARED.items() if declared.declaration.path]
    return replace(settings, **{name: absolute(getattr(settings, name)) for name in paths})


def as_inputs(data: Any) -> Inputs:
    if hasattr(data, "obs_names") and hasattr(data, "layers"):
        return (data,)
    several = isinstance(data, Sequence) and not isinstance(data, str | bytes)
    paths = list(data) if several else [data]
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(
                f"The input has the type {type(path).__name__}.",
                "Give a path, a list of paths or one AnnData. For a matrix, use cellsne.TSNE.",
            )
    if not paths or not all(map(os.fspath, paths)):
        raise InputError("The input's path is empty.", "Give a file or a folder of counts.")
    return tuple(map(locate, paths))


def _as_file(positions: Any) -> tuple[str, bytes]:
    try:
        array = np.asarray(positions, np.float64)
    except (TypeError, ValueError):
        raise InputError("init is not an array of numbers.", "Give one row a cell.") from None
    content = io.BytesIO()
    np.save(content, array, allow_pickle=False)
    return f"{manifest.GIVEN}/init-{hash_array(array)}.npy", content.getvalue()
