"""From the keywords of scikit-learn and Scanpy to checked settings."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from numbers import Integral
from typing import Any

import numpy as np

from cellsne.core.machine import usable_cores
from cellsne.errors import InputError
from cellsne.settings import Settings
from cellsne.settings.mapping import MapSettings

# Their names for settings that have another here.
ALIASES = {"n_components": "dims", "max_iter": "n_iter", "angle": "theta", "random_state": "seed"}
MAP_SETTINGS = frozenset(field.name for field in fields(MapSettings))


def map_settings(keywords: Mapping[str, Any]) -> Settings:
    """The map's settings among `keywords`. The caller passes on an array or a function."""
    given: dict[str, Any] = {}
    for keyword, value in keywords.items():
        name = ALIASES.get(keyword, keyword)
        if keyword == "random_state":
            value = _drawn_seed(value)
        is_object = name in ("init", "metric") and not isinstance(value, str)
        if name not in MAP_SETTINGS or value is None or is_object:
            continue
        if name in given:
            alias = next(alias for alias in ALIASES if ALIASES[alias] == name)
            raise InputError(f"{alias} and {name} are two names of one setting.", "Give only one.")
        given[name] = value
    with keyword_errors(keywords):
        return Settings(**given)


def thread_count(n_jobs: int | None) -> int:
    """The threads for `n_jobs`: None and -1 mean all usable cores, -2 all but one, and so on."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs cannot be {n_jobs!r}.", "Give a number of threads, or None.")
    cores = usable_cores()
    return cores if n_jobs is None else max(1, cores + 1 + n_jobs) if n_jobs < 0 else int(n_jobs)


@contextmanager
def keyword_errors(keywords: Mapping[str, Any]) -> Iterator[None]:
    """Errors name the caller's keywords where they would name flags."""
    spelled = {name: alias for alias, name in ALIASES.items() if keywords.get(alias) is not None}

    def keyword(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        return spelled.get(name, name)

    try:
        yield
    except InputError as error:
        texts = (re.sub(r"--([a-z][a-z-]*)", keyword, text) for text in (error.cause, error.remedy))
        raise InputError(*texts) from None


def seed_of(random_state: Any) -> int:
    return map_settings({"random_state": random_state}).seed


def _drawn_seed(random_state: Any) -> Any:
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4))
    return random_state
