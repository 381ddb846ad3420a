"""Scanpy's conventions for arguments, and the refusal of those that cellsne cannot honour."""

import functools
import inspect
import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from cellsne.core.groups import Groups
from cellsne.errors import InputError
from cellsne.settings.values import did_you_mean

P = ParamSpec("P")
R = TypeVar("R")
Seed = int | np.random.RandomState | np.random.Generator | None


def also_by_position(names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Lets these keywords follow the positional arguments, as Scanpy still does."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        parameters = inspect.signature(function).parameters.values()
        own = sum(each.kind is each.POSITIONAL_OR_KEYWORD for each in parameters)

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> R:
            named = dict(zip(names.split(), args[own:], strict=False))
            return function(*args[:own], *args[own + len(named) :], **named, **keywords)

        return call

    return decorate


def supported(name: str, value: Any, *accepted: Any) -> None:
    """Refuses any other value of one of Scanpy's arguments."""
    is_plain = value is None or np.isscalar(value)
    if not (is_plain and value in accepted):
        shown = repr(value) if is_plain else f"<{type(value).__name__}>"
        choices = " or ".join(repr(each) for each in accepted if each is not None)
        raise InputError(
            f"cellsne does not support {name}={shown}.",
            f"{f'Use {choices}' if choices else 'Leave it out'}, or call Scanpy for this step.",
        )


def require_number(name: str, value: Any, low: float, high: float = math.inf) -> None:
    _require(name, value, Real, "a number", low, high)


def require_whole(name: str, value: Any, low: float, high: float = math.inf) -> None:
    _require(name, value, Integral, "a whole number", low, high)


def _require(name: str, value: Any, kind: Any, noun: str, low: float, high: float) -> None:
    if not (isinstance(value, kind) and math.isfinite(value) and low <= value <= high):
        bounds = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
        raise InputError(f"{name} cannot be {value!r}.", f"Give {noun} {bounds}.")


def target(adata: AnnData, copy: bool = False) -> AnnData:
    """The object that a function writes to."""
    require_anndata(adata)
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if adata.isbacked and adata.is_view:
        raise InputError(
            "AnnData cannot add to a view of a backed object.",
            "Pass copy=True, or load the view with `to_memory()`.",
        )
    return adata


def require_anndata(adata: Any) -> None:
    if not isinstance(adata, AnnData):
        raise InputError(f"This needs an AnnData, not a {type(adata).__name__}.", "Give one.")
    if not adata.n_obs:
        raise InputError("The object has no cells.", "Check the selection that made it.")


def entry(mapping: Any, key: Any, argument: str, slot: str) -> Any:
    """`mapping[key]`, where the mapping is the AnnData's `slot` and `argument` gave the key."""
    names = [str(name) for name in mapping if name is not None]
    if not isinstance(key, str) or key not in mapping:
        hint = did_you_mean(str(key), names)
        listed = f"It has: {', '.join(names[:20])}." if names else "It is empty."
        raise InputError(f"{argument}: there is no {slot}[{key!r}].", f"{hint} {listed}".strip())
    return mapping[key]


def groups_of(adata: AnnData, key: str, argument: str) -> Groups:
    return Groups.of(entry(as_frame(adata.obs), key, argument, "obs"))


def as_frame(table: Any) -> pd.DataFrame:
    """`obs` or `var`, which in a lazily read object are not DataFrames."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def batches_of(adata: AnnData, key: str | None, argument: str = "batch_key") -> Groups:
    """Without a key, all the cells are one batch."""
    if key is None:
        return Groups.numbered(np.zeros(adata.n_obs, np.int32))
    batches = groups_of(adata, key, argument)
    if (unlabeled := batches.codes < 0).any():
        raise InputError(
            f'{argument}: {unlabeled.sum():,} cells have no "{key}", the first being '
            f"{adata.obs_names[unlabeled.argmax()]}.",
            "Give them a batch, or remove them.",
        )
    return batches


def gene_mask(var: pd.DataFrame, mask_var: Any) -> np.ndarray:
    """From a mask, the name of a column that holds one, or None for all the genes."""
    if mask_var is None:
        return np.ones(len(var.index), bool)
    if isinstance(mask_var, str):
        mask_var = entry(as_frame(var), mask_var, "mask_var", "var")
    mask = np.asarray(mask_var)
    if mask.dtype != bool or mask.shape != (len(var.index),):
        raise InputError(
            f"mask_var has the shape {mask.shape} and the type {mask.dtype}.",
            f"Give True or False for each of the {len(var.index):,} genes.",
        )
    if not mask.any():
        raise InputError("mask_var selects no gene.", "Select some, or pass mask_var=None.")
    return mask


def as_names(names: Any) -> list[str]:
    """From one name or number, or several."""
    return [str(name) for name in ([names] if np.isscalar(names) else names)]


def places_of(names: Any, groups: Groups, argument: str) -> list[int]:
    """The numbers of the named groups, without repeats."""
    wanted = list(dict.fromkeys(as_names(names)))
    unknown = [name for name in wanted if name not in groups.names]
    if unknown or not wanted:
        raise InputError(
            f"{argument}: no cell is in the group {unknown[0]!r}."
            if unknown
            else f"{argument} is empty.",
            f"The groups are: {', '.join(groups.names[:30])}.",
        )
    return [groups.names.index(name) for name in wanted]
