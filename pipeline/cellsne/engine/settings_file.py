"""Settings from a TOML file."""

import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cellsne.errors import InputError
from cellsne.readers.text.decoding import read_text
from cellsne.settings import lookup


def read_settings(path: "str | os.PathLike[str]") -> dict[str, Any]:
    """The settings that a file gives. Tables only group them, and may have any name."""
    location = os.fspath(path)
    try:
        document = tomllib.loads(read_text(location))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{location} is not valid TOML: {error}.",
            "Write each setting as name = value, with text and paths in single quotes.",
        ) from None
    settings: dict[str, Any] = {}
    try:
        for key, value in _flatten(document):
            declared = lookup(key)
            if declared.name in settings:
                raise InputError(f"{declared.name} is set twice.", "Keep one of the two.")
            value = declared.convert(value)
            is_path = declared.declaration.path
            settings[declared.name] = _beside(Path(location).parent, value) if is_path else value
    except InputError as error:
        raise InputError(f"{location}: {error.cause}", error.remedy) from None
    return settings


def _beside(folder: Path, value: Any) -> Any:
    """A relative path is looked for beside the settings file first."""
    if isinstance(value, tuple):
        return tuple(_beside(folder, item) for item in value)
    return str(folder / value) if value and (folder / value).is_file() else value


def _flatten(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value)
        else:
            # TOML reads an unquoted 04:00:00 as a time of day.
            yield key, value.isoformat() if hasattr(value, "isoformat") else value
