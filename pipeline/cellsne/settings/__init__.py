"""Every setting, declared once."""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass, fields
from typing import Any, Self, get_type_hints

from cellsne.errors import InputError
from cellsne.settings.celltypes import CellTypeSettings
from cellsne.settings.execution import ExecutionSettings, QueueSettings
from cellsne.settings.inputs import InputSettings
from cellsne.settings.mapping import MapSettings
from cellsne.settings.preprocessing import PreprocessingSettings
from cellsne.settings.recorded import RecordedSettings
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
    RecordedSettings: "Recorded",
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
    RecordedSettings,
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

    def updated(self, **changes: Any) -> Self:
        """A copy with other values, which are not checked."""
        settings = copy(self)
        vars(settings).update(changes)
        return settings

    def with_threads(self, threads: int) -> Self:
        return self.updated(threads=threads)

    def restricted_to(self, read: Collection[str], ignored: Collection[str]) -> "Settings":
        """A stage's view of the settings, in which reading an undeclared one raises.

        The `ignored` ones have the value that a key leaves out.
        """
        restricted = object.__new__(_Restricted)
        neutral = {name: EARLIER_DEFAULTS.get(name, DECLARED[name].default) for name in ignored}
        withheld = self.of_results().keys() - {*read, *ignored}
        values = {name: value for name, value in vars(self).items() if name not in withheld}
        vars(restricted).update(values | neutral)
        return restricted


class _Restricted(Settings):
    def __getattribute__(self, name: str) -> Any:
        if name in DECLARED and name not in vars(self):
            raise LookupError(f"a stage read the setting {name!r}, which its key does not cover")
        return super().__getattribute__(name)

    def __repr__(self) -> str:
        return f"Settings({vars(self)})"


def lookup(name: str) -> Setting:
    """The setting of this name, in any letter case, with hyphens or underscores."""
    spelled = name.strip().lstrip("-").lower().replace("-", "_")
    if spelled not in DECLARED:
        raise InputError(
            f"There is no setting called {name!r}.",
            did_you_mean(spelled, DECLARED) or "`cellsne run --help-all` lists them all.",
        )
    return DECLARED[spelled]
