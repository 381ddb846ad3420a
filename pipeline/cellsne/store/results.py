"""A stage's result as JSON. Reading one builds only the dataclasses that its annotations name."""

import math
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any, get_args, get_type_hints

import numpy as np

from cellsne.core.records import Record, Records
from cellsne.core.stored_names import from_stored, stored_names, to_stored
from cellsne.store.blocks import StoredBlock, StoredBlocks, checked_name
from cellsne.store.storage import Storage


def encode(value: Any) -> Any:
    """Anything that JSON has no form for becomes an object whose first key says what it is."""
    match value:
        case np.generic():
            return encode(value.item())
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case Record():
            return encode(value.block)
        case Records():
            return encode(value.blocks)
        case StoredBlock():
            return {"block": value.path}
        case StoredBlocks():
            return {"blocks": value.path, "count": len(value)}
        case np.ndarray():
            dtype = value.dtype.kind if value.dtype.kind in "UOT" else value.dtype.name
            return {"array": encode(value.ravel().tolist()), "dtype": dtype, "shape": value.shape}
        case list():
            return [encode(item) for item in value]
        case tuple() if not hasattr(value, "_fields"):
            return {"tuple": encode(list(value))}
        case Mapping() if all(isinstance(key, str) for key in value):
            return {"dict": {key: encode(item) for key, item in value.items()}}
    if not (is_dataclass(value) or hasattr(value, "_fields")):
        raise TypeError(f"a stage's result cannot hold a {type(value).__name__}")
    stored = {name: encode(item) for name, item in to_stored(value).items()}
    return {"type": type(value).__name__, "fields": stored}


def decode(stored: Any, result: type, storage: Storage) -> Any:
    classes: dict[str, type] = {}
    _collect_classes(result, classes)

    def each(values: dict[str, Any]) -> dict[str, Any]:
        return {name: build(item) for name, item in values.items()}

    def inside(path: str) -> str:
        return "/".join(map(checked_name, path.split("/")))

    def build(value: Any) -> Any:
        match value:
            case list():
                return [build(item) for item in value]
            case {"float": text}:
                return float(text)
            case {"block": path}:
                return StoredBlock(storage, inside(path))
            case {"blocks": path, "count": count}:
                return StoredBlocks(storage, inside(path), count)
            case {"array": items, "dtype": dtype, "shape": shape}:
                return np.array(build(items), dtype).reshape(shape)
            case {"tuple": items}:
                return tuple(build(items))
            case {"dict": items}:
                return each(items)
            case {"type": name, "fields": items}:
                return _with_records(classes[name], each(items))
        return value

    return build(stored)


def steps_in(stored: Any) -> set[str]:
    """The folders of the steps whose blocks an encoded result refers to."""
    match stored:
        case {"block": str(path)}:
            return {path.rpartition("/")[0]}
        case {"blocks": str(path), "count": _}:
            return {path}
        case {"dict": dict(items)} | {"fields": dict(items)}:
            return steps_in(list(items.values()))
        case {"tuple": list(items)} | list(items):
            return set().union(*map(steps_in, items))
    return set()


def _with_records(kind: type, values: dict[str, Any]) -> Any:
    """Blocks are stored untyped, and become the records that their fields' annotations name."""
    hints = get_type_hints(kind)
    for name, stored in stored_names(kind).items():
        if stored in values and (record := _record_in(hints[name])):
            value = values[stored]
            if isinstance(value, StoredBlock):
                values[stored] = record.of(value)
            elif value is not None:
                values[stored] = Records(record, value)
    return from_stored(kind, values)


def _record_in(annotation: Any) -> type[Record] | None:
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return annotation
    return next(filter(None, map(_record_in, get_args(annotation))), None)


def _collect_classes(annotation: Any, classes: dict[str, type]) -> None:
    parts = list(get_args(annotation))
    is_record = is_dataclass(annotation) or hasattr(annotation, "_fields")
    if isinstance(annotation, type) and is_record and annotation.__name__ not in classes:
        classes[annotation.__name__] = annotation
        parts = [*get_type_hints(annotation).values(), *annotation.__subclasses__()]
    for part in parts:
        _collect_classes(part, classes)
