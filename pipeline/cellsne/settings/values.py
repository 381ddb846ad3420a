"""Turn what a user gave, as a flag, in a file or from Python, into a setting's declared type."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from cellsne.errors import InputError
from cellsne.settings.declare import Declaration, flag

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class Setting:
    """One field of `Settings`."""

    name: str
    group: type
    annotation: Any
    default: Any
    declaration: Declaration

    @property
    def alternatives(self) -> tuple[Any, ...]:
        return _alternatives(self.annotation)

    @property
    def takes_several(self) -> bool:
        return any(get_origin(kind) is tuple for kind in self.alternatives)

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""
        limits = self.declaration
        bounds = [
            f"{words} {bound:.10g}"
            for words, bound in [
                ("at least", limits.at_least),
                ("above", limits.above),
                ("at most", limits.at_most),
            ]
            if bound is not None
        ]
        kinds = _describe(self.annotation)
        return f"{kinds} ({' and '.join(bounds)})" if bounds else kinds

    def convert(self, given: Any) -> Any:
        # NumPy's numbers and arrays, and pandas' columns.
        value = given.tolist() if hasattr(given, "tolist") else given
        with suppress(ValueError, OverflowError):
            converted = _convert(value, self.annotation)
            items = converted if isinstance(converted, tuple) else [converted]
            if all(map(self._in_range, items)):
                return converted
        shown = repr(value) if len(repr(value)) < 80 else f"{repr(value)[:76]}..."
        raise InputError(f"{flag(self.name)} cannot be {shown}.", f"Give {self.allowed}.")

    def _in_range(self, value: Any) -> bool:
        limits = self.declaration
        return not isinstance(value, int | float) or (
            (limits.at_least is None or value >= limits.at_least)
            and (limits.above is None or value > limits.above)
            and (limits.at_most is None or value <= limits.at_most)
        )


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The names that are a slip of the hand from `word`, or else the few that it begins."""
    typed = _bare(word)
    bare = {name: _bare(name) for name in known}
    most = 0 if len(typed) < 3 else 1 if len(typed) < 7 else 2
    slips = {
        name: _edits(typed, other)
        for name, other in bare.items()
        if abs(len(other) - len(typed)) <= most and len(set(typed) - set(other)) <= most
    }
    fewest = min([most, *slips.values()])
    close = [name for name, count in slips.items() if count == fewest]
    if not close and len(typed) >= 4:
        close = [name for name, other in bare.items() if other.startswith(typed)]
    close.sort(key=lambda name: (not bare[name].startswith(typed), name))
    return f"Did you mean {' or '.join(close[:3])}?" if close else ""


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _edits(one: str, other: str) -> int:
    """The fewest insertions, deletions, substitutions and swaps that turn one into the other."""
    rows = [list(range(len(other) + 1))]
    for i, letter in enumerate(one):
        row = [i + 1]
        for j, theirs in enumerate(other):
            count = min(rows[i][j + 1] + 1, row[j] + 1, rows[i][j] + (letter != theirs))
            swapped = i and j and (letter, one[i - 1]) == (other[j - 1], theirs)
            row.append(min(count, rows[i - 1][j - 1] + 1) if swapped else count)
        rows.append(row)
    return rows[-1][-1]


def _alternatives(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _describe(annotation: Any) -> str:
    words: list[str] = []
    for kind in _alternatives(annotation):
        if get_origin(kind) is Literal:
            words += map(str, get_args(kind))
        elif get_origin(kind) is tuple:
            words.append("a list of " + ("texts" if get_args(kind)[0] is str else "numbers"))
        elif kind is not NoneType:
            words.append(_KINDS[kind])
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _convert(value: Any, annotation: Any) -> Any:
    """The first alternative that fits. One spelling for each value keeps the stage keys stable."""
    alternatives = _alternatives(annotation)
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, list | tuple) and len(value) == 1 and float in alternatives:
        value = value[0]
    for kind in alternatives:
        with suppress(ValueError):
            return _convert_to(kind, value)
    if NoneType in alternatives and isinstance(value, str) and value.lower() == "none":
        return None
    raise ValueError(value)


def _convert_to(kind: Any, value: Any) -> Any:
    if get_origin(kind) is Literal:
        for choice in get_args(kind):
            if str(choice).lower().replace("-", "_") == str(value).lower().replace("-", "_"):
                return choice
    elif get_origin(kind) is tuple:
        item = get_args(kind)[0]
        if isinstance(value, str) and item is not str:
            value = value.split(",")
        several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
        items = sorted(value) if isinstance(value, set) else value if several else [value]
        return tuple(_convert(each, item) for each in items)
    elif kind is NoneType:
        if value is None:
            return None
    elif kind is bool:
        if isinstance(value, bool | str) and str(value).lower() in _TRUTH:
            return _TRUTH[str(value).lower()]
    elif kind is str:
        if isinstance(value, str):
            return str(value)
    elif isinstance(value, Real | str) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
    raise ValueError(value)
