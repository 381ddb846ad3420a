"""How a setting is declared. The flag, the TOML key and the keyword follow."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Declaration:
    """All that is known of a setting besides its name, type and default."""

    help: str
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    # The value may name a file, which workers and later commands must find from any folder.
    path: bool = False
    # The value that gives what releases before this setting did, if the default does not.
    before: Any = None


def setting(default: Any, help: str, **more: Any) -> Any:
    """A field of a frozen, keyword-only dataclass. Choices are `Literal`s in its annotation."""
    return field(default=default, metadata={"declaration": Declaration(help, **more)})


def flag(name: str) -> str:
    """A setting's name as it is typed on the command line."""
    return "--" + name.replace("_", "-")
