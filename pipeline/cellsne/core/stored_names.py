"""Names that are on disk for good, whatever the code comes to call the thing."""

from collections.abc import Mapping
from dataclasses import field, fields
from typing import Any, TypeVar

T = TypeVar("T")


def stored_as(name: str, **options: Any) -> Any:
    """A field of a dataclass or a `Record` whose name in files is not its name in the code."""
    return field(metadata={"stored_as": name}, **options)


def stored_names(kind: Any) -> dict[str, str]:
    """The stored name of each field of a dataclass or a named tuple."""
    if hasattr(kind, "_fields"):
        return {name: name for name in kind._fields}
    return {f.name: f.metadata.get("stored_as", f.name) for f in fields(kind) if f.init}


def to_stored(value: Any) -> dict[str, Any]:
    return {stored: getattr(value, name) for name, stored in stored_names(type(value)).items()}


def from_stored(kind: type[T], values: Mapping[str, Any]) -> T:
    """A field that is absent keeps its default, and an unknown one is ignored."""
    names = stored_names(kind).items()
    return kind(**{name: values[stored] for name, stored in names if stored in values})
