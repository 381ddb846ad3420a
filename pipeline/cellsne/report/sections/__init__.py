"""The sections below the map, in their order. `cellsne.report.parts` says how to add one."""

from collections.abc import Callable

from cellsne.plotting.colorings import Colorings
from cellsne.report.parts import Section
from cellsne.report.sections import (
    batches,
    costs,
    markers,
    methods,
    optimizer,
    preparation,
    reading,
    samples,
    stability,
    study,
    trust,
)

SECTIONS: tuple[Callable[[Colorings], Section | None], ...] = (
    samples.section,
    batches.section,
    markers.section,
    study.suggestions,
    study.comparison,
    preparation.section,
    reading.section,
    trust.section,
    trust.comparison,
    stability.section,
    methods.section,
    optimizer.section,
    costs.section,
)
