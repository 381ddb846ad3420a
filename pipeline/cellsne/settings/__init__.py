"""Every setting, declared once."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self, get_type_hints

from cellsne.errors import InputError
from cellsne.settings.celltypes import CellTypeSettings
from cellsne.settings.execution import ExecutionSettings, QueueSettings
from cellsne.settings.inputs import InputSettings
from cellsne.settings.mapping import MapSettings
from cellsne.settings.preprocessing import PreprocessingSettings
from cellsne.settings.reporting import ReportSettings, SweepSettings
from cellsne.settings.values import Setting, did_you_mean

GROUPS = {
    InputSettings: "Input",
    PreprocessingSettings: "Preprocessing",
    MapSettings: "Map",
    CellTypeSettings: "Cell types",
    ReportSettings: "Report",
    SweepSettings: "Sweep",
    ExecutionSettings: "Execution",
    QueueSettings: "Queue",
}

DECLARED = {
    field.name: Setting(
        field.name, group, hints[field.name], field.default, field.metadata["declaration"]
    )
    for group in GROUPS
    for hints in [get_type_hints(group)]
    for field in fields(group)
}

# What a run that was recorded before these settings existed has to be taken as.
EARLIER_DEFAULTS = {
    name: setting.declaration.before
    for name, setting in DECLARED.items()
    if setting.declaration.before is not None
}


@dataclass(frozen=True, kw_only=True)
class Settings(
    QueueSettings,
    ExecutionSettings,
    SweepSettings,
    ReportSettings,
    CellTypeSettings,
    MapSettings,
    PreprocessingSettings,
    InputSettings,
):
    """All the settings of a run, converted to their declared types and checked."""

    def __post_init__(self) -> None:
        for name, declared in DECLARED.items():
            object.__setattr__(self, name, declared.convert(getattr(self, name)))
        if self.preset == "classic" and self.schedule == "auto":
            # One spelling, so that a map of release 0.2 is found under its key.
            object.__setattr__(self, "schedule", "classic")
        if self.schedule == "classic":
            # The neighbours' key does not read the schedule.
            object.__setattr__(self, "search_version", self.search)
        for name in dir(self):
            if name.startswith("check_") and callable(check := getattr(self, name)):
                check()

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Like `Settings(**given)`, with a helpful answer to an unknown name."""
        return cls(**{lookup(name).name: value for name, value in given.items()})

    @classmethod
    def stored(cls, values: Mapping[str, Any]) -> Self:
        """The settings of a past run, unchecked: another release may have had other limits."""
        settings = cls()
        values = {**EARLIER_DEFAULTS, **values}
        for name in DECLARED.keys() & values.keys():
            value = values[name]
            object.__setattr__(settings, name, tuple(value) if isinstance(value, list) else value)
        return settings

    def of_results(self) -> dict[str, Any]:
        """The settings that say what is computed and shown, and not where."""
        elsewhere = (ExecutionSettings, QueueSettings)
        return {n: getattr(self, n) for n, s in DECLARED.items() if s.group not in elsewhere}

    def with_threads(self, threads: int) -> Self:
        return self.stored(vars(self) | {"threads": threads})

    def restricted_to(self, names: Collection[str]) -> Self:
        """With each other setting that could bear on a result back at its default."""
        others = {name: DECLARED[name].default for name in self.of_results() if name not in names}
        return self.stored(vars(self) | others)


def lookup(name: str) -> Setting:
    """The setting of this name, in any letter case, with hyphens or underscores."""
    spelled = name.strip().lstrip("-").lower().replace("-", "_")
    if spelled not in DECLARED:
        raise InputError(
            f"There is no setting called {name!r}.",
            did_you_mean(spelled, DECLARED) or "`cellsne run --help-all` lists them all.",
        )
    return DECLARED[spelled]
