"""A methods paragraph, ready to paste, and the list of settings behind it."""

from typing import Any

from cellsne.core.locations import redact
from cellsne.engine.stored import StoredRun
from cellsne.settings import DECLARED


def paragraph(run: StoredRun) -> str:
    versions = dict(run.manifest["versions"])
    own = versions.pop("cellsne")
    libraries = ", ".join(f"{name} {version}" for name, version in versions.items())
    opening = f"Cells were processed with cellsne {own} ({libraries}) on {run.manifest['machine']}."
    return " ".join([opening, *(each for stage in run.stages for each in stage.methods(run))])


def details(run: StoredRun) -> str:
    """What a specialist needs beyond the paragraph."""
    return " ".join(each for stage in run.stages for each in stage.details(run))


def every_setting(run: StoredRun) -> list[tuple[str, str]]:
    """Those that the run's stages read, with the values chosen for any that were left open."""
    read = {name for stage in run.stages for name in stage.settings}
    chosen = {name: value for stage in run.stages for name, value in stage.chosen(run).items()}
    return [
        (name, redact(_text(chosen.get(name, getattr(run.settings, name)))))
        for name in DECLARED
        if name in read
    ]


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "unset" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
