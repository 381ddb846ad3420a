"""The methods to paste into a paper, the detail behind them, and every setting."""

from typing import Any

from cellsne.core.locations import redact
from cellsne.engine.stored import StoredRun
from cellsne.plotting.colorings import Colorings
from cellsne.report.parts import Folded, Pairs, Paste, Section
from cellsne.settings import DECLARED


def section(colorings: Colorings) -> Section:
    run = colorings.run
    parts = [
        Paste(paragraph(run)),
        Folded("The optimiser's detail, and versions", [Paste(details(run))]),
        Folded("Every setting", [Pairs(every_setting(run))]),
    ]
    return Section("methods", "Methods", parts, nav="Methods")


def paragraph(run: StoredRun) -> str:
    opening = f"Cells were processed with cellsne {run.manifest['versions']['cellsne']}."
    return " ".join([opening, *(each for stage in run.stages for each in stage.methods(run))])


def details(run: StoredRun) -> str:
    """What a specialist needs beyond the paragraph."""
    versions = run.manifest["versions"].items()
    libraries = ", ".join(f"{name} {version}" for name, version in versions if name != "cellsne")
    ending = f"The run used {libraries}, on {run.manifest['machine']}."
    return " ".join([*(each for stage in run.stages for each in stage.details(run)), ending])


def every_setting(run: StoredRun) -> list[tuple[str, str]]:
    """Those that the run's stages read, with the values chosen for any that were left open."""
    read = {name for stage in run.stages for name in stage.settings_read(run.settings)}
    chosen = {name: value for stage in run.stages for name, value in stage.chosen(run).items()}
    values = {name: chosen.get(name, getattr(run.settings, name)) for name in read}
    return [
        (name, redact(_text(values[name])) or _unset(name)) for name in DECLARED if name in read
    ]


def _unset(name: str) -> str:
    """What the setting's help says that it does then."""
    return DECLARED[name].declaration.help.partition(" (default: ")[2].removesuffix(")") or "none"


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return f"{value:g}" if isinstance(value, float) else str(value)
